"""The traffic beside the known rows, and the evidence that each of its rows is of a new class.

The known rows are the calibration rows and a sample of the bank. All rows are whitened by the
bank's scatter within classes, and get length 1 again under "l2". With one class, k-means clusters
stand in for classes.

- A row's *closeness* is its mean distance to the nearest known rows, less that to the nearest
  traffic rows.
- Its *novelty* is the normal score of its score's rank, averaged with that of those traffic rows.
- Its *evidence* is CLOSENESS_WEIGHT x closeness + novelty, plus the average of that over the same
  rows.

Each is standardised by its median and deviation among the calibration rows, which are rated in the
same way. The *odds* are the traffic rows for each known row. A class whose familiar rows are
clearly too frequent gets odds of its own, and its median evidence is taken off.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._support import (
    blocks,
    hash_rows,
    matmul,
    nearest_centre,
    subsample,
    track,
    upcast,
)
from ...conformal.held_out import CalibrationSet
from ...data import Points, RowSource
from ...detectors import (
    LOW_ONE_IN,
    QUERY_BLOCK,
    SAME_INPUT,
    SEARCHED_ROWS,
    Detector,
    low_dimension_factor,
    score_left_out,
)
from ...detectors.bank import in_sample
from ...search import Backend, Neighbours, Request, nearest
from ...stats import binomial_p_value
from ..held_out import used_samples

NEIGHBOURS = 12  # about half of the smallest class that can be found
BANK_ROWS = 20_000  # each is measured again for every region
STAND_IN_SHARE = 1 / 3  # of the bank, which stands in for calibration rows if there are none ...
MOST_STAND_INS = 1500  # ... up to as many as a calibration usually has
FEWEST_HELD_OUT = 20  # for a median and a high quantile of their evidence
RIDGE = 0.3  # of the mean variance; more than `Fused` adds, as new classes scatter otherwise
MOST_CLUSTERS = 32  # that stand in for the classes of a head with no labels


CLOSENESS_WEIGHT = 3  # beside the head's own score, which misses the classes that look alike
MAD_TO_DEVIATION = 1.4826  # for a normal distribution
FAMILIAR = 0.7  # the share of held-out rows, from the lowest score up, that few unknowns reach
SIGNIFICANCE = 0.01  # that any known class counts as frequent by chance


class TooFewKnown(ValueError):
    """The head has too few known samples to compare others with."""


class Pool(NamedTuple):
    """Whitened rows on the CPU: the distinct `traffic`, and `known` ones, the held-out first.

    Attributes:
        held_out_scores, traffic_scores: From the head.
        centres: Of the known classes.
        to_traffic, to_known: The neighbours of the held-out rows and then of the traffic.
        origin: For each row that was given, its place in `traffic`, or that of its original.
    """

    traffic: Tensor
    known: Tensor
    held_out_scores: Tensor
    traffic_scores: Tensor
    centres: Tensor
    to_traffic: Neighbours
    to_known: Neighbours
    origin: Tensor


def build_pool(
    detector: Detector, calibration: CalibrationSet | None, source: RowSource, backend: Backend
) -> Pool | None:
    """Score and whiten the rows of `source`. Return None if too few of them are distinct."""
    in_bank, held_out, held_out_scores = known_rows(detector, calibration, backend)
    bank = detector.bank.points(in_bank)
    labels = _classes_or_clusters(bank.rows, detector.bank.labels[in_bank])
    whiten = Whitening(bank.rows, labels, is_on_sphere=detector.normalizer.method == "l2")
    held_out = whiten(held_out)
    bank = whiten(bank)
    known = torch.cat([held_out.rows, bank.rows])
    known_lengths = torch.cat([held_out.lengths, bank.lengths])

    traffic = known.new_empty(len(source), source.width)
    lengths = known.new_empty(len(source))
    scores = known.new_empty(len(source))
    every_row = torch.arange(len(source), device=known.device)
    for block in track(blocks(len(source), QUERY_BLOCK), "scoring"):
        rows = source.take(every_row[block])
        scores[block] = detector(rows, backend).score
        traffic[block], lengths[block], _ = whiten(detector.normalizer(rows))

    # Scaling shrinks a class that lies far out, which must not make its rows pass for copies.
    low = _low_distance(known, known_lengths, backend) / low_dimension_factor(detector)
    distinct = _without_near_duplicates(traffic, SAME_INPUT * low / lengths, backend)
    if distinct is None:
        return None
    kept, origin, among_traffic = distinct
    traffic = traffic[kept]
    to_traffic = _joined(_search(held_out.rows, traffic, backend), among_traffic)
    among_known = _search(held_out.rows, known, backend, are_first=True)
    to_known = _joined(among_known, _search(traffic, known, backend))
    return Pool(
        traffic.cpu(),
        known.cpu(),
        held_out_scores.float().cpu(),
        scores[kept].cpu(),
        class_means(bank.rows.cpu(), labels),
        to_traffic,
        to_known,
        origin.cpu(),
    )


def known_rows(
    detector: Detector, calibration: CalibrationSet | None, backend: Backend
) -> tuple[Tensor, Points, Tensor]:
    """Return the indices of some bank rows, and other known rows with their scores."""
    bank = detector.bank
    seed = detector.history.seed
    index = detector.whole_bank(backend).index
    index = index[in_sample(bank.positions[index], BANK_ROWS, seed)]
    if calibration is not None:
        points, scores, _ = used_samples(detector, calibration)
        if len(scores) >= FEWEST_HELD_OUT:
            return index, points, scores

    n_stand_ins = min(int(STAND_IN_SHARE * len(index)), MOST_STAND_INS)
    if n_stand_ins < FEWEST_HELD_OUT:
        raise TooFewKnown(
            f"discover needs known samples to compare with, but the bank has only {len(index)}; "
            f"calibrate the head on {FEWEST_HELD_OUT} or more, or fit it on more"
        )
    stands_in = in_sample(bank.positions[index], n_stand_ins, seed)
    points = bank.points(index[stands_in])
    scores, _ = score_left_out(detector, index[stands_in], backend)
    return index[~stands_in], points, detector.penalized(scores, points)


class Whitening:
    """Evens out the scatter within classes. Rows that had length 1 get that length again."""

    def __init__(self, rows: Tensor, labels: Tensor, is_on_sphere: bool) -> None:
        device = rows.device
        rows = upcast(rows.cpu())
        means = class_means(rows, labels)
        residuals = rows - means[labels]
        scatter = residuals.T @ residuals
        ridge = RIDGE * float(scatter.trace()) / len(scatter) or 1.0  # classes of one row each
        identity = torch.eye(len(scatter), dtype=scatter.dtype, device=scatter.device)
        root = torch.linalg.cholesky((scatter + ridge * identity) / len(rows))
        matrix = torch.linalg.solve_triangular(root, identity, upper=False).T
        self.matrix = matrix.float().to(device)
        self.origin = means.mean(dim=0).float().to(device)
        self.is_on_sphere = is_on_sphere

    def __call__(self, points: Points) -> Points:
        """Return the whitened rows, with all that they have been divided by as their `lengths`."""
        whitened = matmul(points.rows - self.origin, self.matrix)
        if not self.is_on_sphere:
            return Points(whitened, points.lengths)
        return Points(F.normalize(whitened), points.lengths * whitened.norm(dim=1))


def class_means(rows: Tensor, labels: Tensor) -> Tensor:
    sizes = labels.bincount()
    return rows.new_zeros(len(sizes), rows.shape[1]).index_add_(0, labels, rows) / sizes[:, None]


def _classes_or_clusters(bank: Tensor, labels: Tensor) -> Tensor:
    """Return each row's class from 0 up, on the CPU, or its cluster if there is only one class."""
    classes, index = labels.cpu().unique(return_inverse=True)
    if len(classes) > 1:
        return index
    from sklearn.cluster import KMeans  # late, as it is slow to load

    n_clusters = min(math.isqrt(len(bank)) // 2 + 1, MOST_CLUSTERS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of repeated rows, which only leave a cluster empty
        clusters = KMeans(n_clusters, n_init=1, random_state=0).fit_predict(bank.cpu().numpy())
    return torch.from_numpy(clusters).unique(return_inverse=True)[1]


def _low_distance(known: Tensor, lengths: Tensor, backend: Backend) -> float:
    """Return the unscaled nearest distance that a tenth of the rows are within, copies aside."""
    index = subsample(torch.arange(len(known), device=known.device), SEARCHED_ROWS).contiguous()
    distances = nearest(Request(known[index], known, leave_out=index), 1, backend).distance
    distances = distances[:, 0] * lengths[index]
    positive = distances[distances > 0]
    return float(positive.quantile(1 / LOW_ONE_IN)) if len(positive) else 0.0


def _without_near_duplicates(
    rows: Tensor, radii: Tensor, backend: Backend
) -> tuple[Tensor, Tensor, Neighbours] | None:
    """Keep the rows with no earlier one within their `radii`, so that a burst counts once.

    Return their indices, each row's place among them, and their neighbours among themselves.
    """
    everyone = torch.arange(len(rows), device=rows.device)
    _, group = hash_rows(rows).unique(return_inverse=True)
    original = everyone.clone().scatter_reduce_(0, group, everyone, "amin", include_self=False)[
        group
    ]
    while True:
        kept = (original == everyone).nonzero()[:, 0]
        if len(kept) < 2:
            return None
        distinct = rows if len(kept) == len(rows) else rows[kept]
        found = _search(distinct, distinct, backend, are_first=True)
        others = kept[found.row].where(found.distance <= radii[kept, None], len(rows))
        original[kept] = torch.minimum(kept, others.amin(dim=1))
        if torch.equal(original[kept], kept):
            return kept, torch.searchsorted(kept, original), found
        while not torch.equal(original[original], original):  # a copy of a copy
            original = original[original]


def _search(queries: Tensor, rows: Tensor, backend: Backend, are_first: bool = False) -> Neighbours:
    """Find neighbours among `rows`. If the queries `are_first` among those, each skips itself."""
    k = min(NEIGHBOURS, len(rows) - 1)
    itself = torch.arange(len(queries), device=rows.device)
    parts = []
    for block in track(blocks(len(queries), QUERY_BLOCK), "neighbours"):
        leave_out = itself[block] if are_first else None
        is_long = len(queries) > QUERY_BLOCK  # so that a screen of the rows pays
        request = Request(queries[block], rows, leave_out=leave_out, reused=is_long)
        parts.append(nearest(request, k, backend))
    return Neighbours(*map(torch.cat, zip(*parts, strict=True)))


def _joined(first: Neighbours, second: Neighbours) -> Neighbours:
    return Neighbours(*(torch.cat(pair).cpu() for pair in zip(first, second, strict=True)))


class Evidence(NamedTuple):
    """The evidence of the `traffic` and of the `held_out` rows, in deviations of the latter.

    `traffic_odds` and `known_odds` are the traffic rows to expect for each known row, around each
    row of the traffic and around each known row. They are higher in a class that is frequent.
    """

    traffic: Tensor
    held_out: Tensor
    traffic_odds: Tensor
    known_odds: Tensor


def weigh_evidence(pool: Pool) -> Evidence:
    """Rate each row by its neighbours' scores, and by how much nearer traffic is than known rows.

    Held-out rows are rated in the same way, and so show what known traffic gets.
    """
    n = len(pool.held_out_scores)
    neighbours = n + pool.to_traffic.row

    def standardized(values: Tensor) -> Tensor:
        median = values[:n].median()
        deviation = MAD_TO_DEVIATION * (values[:n] - median).abs().median()
        return (values - median) / (float(deviation) or 1.0)

    def smoothed(values: Tensor) -> Tensor:
        return standardized(values + values[neighbours].sum(dim=1))

    scores = torch.cat([pool.held_out_scores, pool.traffic_scores])
    k = min(neighbours.shape[1], pool.to_known.row.shape[1])
    closeness = (pool.to_known.distance[:, :k] - pool.to_traffic.distance[:, :k]).mean(dim=1)
    own = CLOSENESS_WEIGHT * standardized(closeness) + smoothed(_normal_scores(scores))
    evidence = standardized(standardized(own) + smoothed(own)).float()

    traffic_classes = nearest_centre(pool.traffic, pool.centres)
    known_classes = nearest_centre(pool.known, pool.centres)
    odds, frequent = _odds_by_class(pool, traffic_classes, known_classes)
    traffic = evidence[n:]
    for label in frequent:  # all its rows have traffic close by
        is_member = traffic_classes == label
        traffic[is_member] -= traffic[is_member].median().clamp(min=0)
    return Evidence(traffic, evidence[:n], odds[traffic_classes], odds[known_classes])


def _normal_scores(values: Tensor) -> Tensor:
    """Return the normal quantile of each value's rank. Ties share their mean rank."""
    ordered = values.sort().values
    n_below = torch.searchsorted(ordered, values)
    n_up_to = torch.searchsorted(ordered, values, right=True)
    return torch.special.ndtri((n_below + n_up_to).double() / (2 * len(values)))


def _odds_by_class(
    pool: Pool, traffic_classes: Tensor, known_classes: Tensor
) -> tuple[Tensor, list[int]]:
    """Return the traffic rows for each known row in each class, and the classes that are frequent.

    Only familiar traffic can show that, since a new class adds to its nearest known one too.
    """
    n_classes = len(pool.centres)
    is_familiar = pool.traffic_scores <= _familiar_scores(pool, known_classes)[traffic_classes]
    familiar = traffic_classes[is_familiar].bincount(minlength=n_classes)
    traffic = traffic_classes.bincount(minlength=n_classes)
    known = known_classes.bincount(minlength=n_classes).clamp(min=1)

    is_frequent = torch.zeros_like(known, dtype=torch.bool)
    while True:  # a very frequent class raises the usual odds, and so hides the next one
        usual = max(int(traffic[~is_frequent].sum()), 1) / int(known[~is_frequent].sum())
        share = FAMILIAR * usual / (FAMILIAR * usual + 1)
        found = []
        for label in (~is_frequent & (familiar > FAMILIAR * usual * known)).nonzero()[:, 0]:
            hits = int(familiar[label])
            if binomial_p_value(hits, hits + int(known[label]), share) < SIGNIFICANCE / n_classes:
                found.append(int(label))
        if not found or len(found) == (~is_frequent).sum():
            break
        is_frequent[found] = True
    odds = torch.where(is_frequent, familiar / FAMILIAR / known, usual)
    return odds, is_frequent.nonzero()[:, 0].tolist()


def _familiar_scores(pool: Pool, known_classes: Tensor) -> Tensor:
    """Return for each class the score up to which a row is familiar; more for a diffuse one."""
    scores = pool.held_out_scores
    classes = known_classes[: len(scores)]
    limits = scores.quantile(FAMILIAR).repeat(len(pool.centres))
    for label in classes.unique().tolist():
        limits[label] = limits[label].maximum(scores[classes == label].quantile(FAMILIAR))
    return limits
