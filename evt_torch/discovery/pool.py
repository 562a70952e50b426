"""The traffic and the known rows that it is compared with, in one space."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .._support.hashing import hash_rows
from .._support.progress import track
from .._support.tensors import blocks, matmul, subsample, upcast
from ..bank.normalizer import Points
from ..bank.sampling import in_sample
from ..calibration.held_out import CalibrationSet
from ..data.streams import RowSource
from ..fitting.copies import LOW_ONE_IN, SAME_INPUT, SEARCHED_ROWS, low_dimension_factor
from ..fitting.leave_one_out import score_left_out
from ..fitting.state import QUERY_BLOCK, FittedState
from ..search import Backend, Neighbours, Request, nearest

NEIGHBOURS = 12  # about half of the smallest class that can be found
BANK_ROWS = 20_000  # each is measured again for every region
STAND_IN_SHARE = 1 / 3  # of the bank, which stands in for calibration rows if there are none ...
MOST_STAND_INS = 1500  # ... up to as many as a calibration usually has
FEWEST_HELD_OUT = 20  # for a median and a high quantile of their evidence
RIDGE = 0.3  # of the mean variance; more than `Fused` adds, as new classes scatter otherwise
MOST_CLUSTERS = 32  # that stand in for the classes of a head with no labels


class Pool(NamedTuple):
    """Whitened rows on the CPU: the distinct `traffic`, and `known` ones, the held-out first.

    Attributes:
        held_out_scores, traffic_scores: From the head.
        centres: Of the known classes.
        to_traffic, to_known: The neighbours of the held-out rows and then of the traffic.
        origin: For each row that was given, its place in `traffic`, or that of its twin.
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
    fitted: FittedState, calibration: CalibrationSet | None, source: RowSource, backend: Backend
) -> Pool | None:
    """Score and whiten the rows of `source`. Return None if too few of them are distinct."""
    in_bank, held_out, held_out_scores = _known_rows(fitted, calibration, backend)
    bank = fitted.bank.points(in_bank)
    labels = _classes_or_clusters(bank.rows, fitted.bank.labels[in_bank])
    whiten = _Whitening(bank.rows, labels, is_on_sphere=fitted.normalizer.method == "l2")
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
        scores[block] = fitted(rows, backend).score
        traffic[block], lengths[block], _ = whiten(fitted.normalizer(rows))

    # Scaling shrinks a class that lies far out, which must not make its rows pass for twins.
    low = _low_distance(known, known_lengths, backend) / low_dimension_factor(fitted)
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
        _class_means(bank.rows.cpu(), labels),
        to_traffic,
        to_known,
        origin.cpu(),
    )


def _known_rows(
    fitted: FittedState, calibration: CalibrationSet | None, backend: Backend
) -> tuple[Tensor, Points, Tensor]:
    """Return the indices of some bank rows, and other known rows with their scores."""
    bank = fitted.bank
    seed = fitted.history.seed
    index = fitted.whole_bank(backend).index
    index = index[in_sample(bank.positions[index], BANK_ROWS, seed)]
    if calibration is not None:
        points, scores = calibration.used_rows(fitted)
        if len(scores) >= FEWEST_HELD_OUT:
            return index, points, scores

    n_stand_ins = min(int(STAND_IN_SHARE * len(index)), MOST_STAND_INS)
    if n_stand_ins < FEWEST_HELD_OUT:
        raise ValueError(
            f"discover needs known rows to compare with, but the bank has only {len(index)}; "
            f"calibrate the head on {FEWEST_HELD_OUT} or more, or fit it on more"
        )
    stands_in = in_sample(bank.positions[index], n_stand_ins, seed)
    points = bank.points(index[stands_in])
    scores, _ = score_left_out(fitted, index[stands_in], backend)
    return index[~stands_in], points, fitted.penalized(scores, points)


class _Whitening:
    """Evens out the scatter within classes. Rows that had length 1 get that length again."""

    def __init__(self, rows: Tensor, labels: Tensor, is_on_sphere: bool) -> None:
        device = rows.device
        rows = upcast(rows.cpu())
        means = _class_means(rows, labels)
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


def _class_means(rows: Tensor, labels: Tensor) -> Tensor:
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
    twin = everyone.clone().scatter_reduce_(0, group, everyone, "amin", include_self=False)[group]
    while True:
        kept = (twin == everyone).nonzero()[:, 0]
        if len(kept) < 2:
            return None
        distinct = rows if len(kept) == len(rows) else rows[kept]
        found = _search(distinct, distinct, backend, are_first=True)
        others = kept[found.row].where(found.distance <= radii[kept, None], len(rows))
        twin[kept] = torch.minimum(kept, others.amin(dim=1))
        if torch.equal(twin[kept], kept):
            return kept, torch.searchsorted(kept, twin), found
        while not torch.equal(twin[twin], twin):  # a twin's twin
            twin = twin[twin]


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
