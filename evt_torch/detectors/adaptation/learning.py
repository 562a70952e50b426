"""Keeping the rows that `adapt` is given, without copies, and learning a second score from them."""

import torch
from torch import Tensor

from ..._support import OpenSetWarning, make_warning, squared_distances, upcast, warn
from ...data import Points, RowSource
from ...search import Backend, Request, nearest
from ...stats import EmpiricalDistribution, binomial_p_value
from ..copies import ROUNDED, SAME_INPUT, low_distance
from ..detector import Detector
from ..second_score import SLOPE, Adaptation, Reservoir, SecondScore
from .regression import KernelRidge, kernel, kernel_gamma
from .taught import find_taught, sample_bank
from .traffic import FOLDS, unknown_probabilities

SIZES = {"unknown": 1000, "traffic": 2500}  # rows kept; the regression's cost is their cube
TRAFFIC_PER_BANK_ROW = 2  # more would swamp the known rows in the regression
OFFSET = 5.0  # the penalty sets in at the top 8% of known rows, near the usual alpha
# Unknowns that stand far out need no low offset, which would cost other unknowns their share of
# alpha. It rises until the hardest tenth is left with this penalty.
HARDEST_SHARE = 0.1
AMPLE_PENALTY = 6.0
HIGHEST_OFFSET = 11.0


# Traffic counts as the calibration set given again if the two share this much of the smaller one,
# and this many times what the repeats within the calibration set explain.
REUSED_SHARE = 0.5
TIMES_NATURAL = 2
# Of the suite's calibration rows, at most 7% get a penalty above 2 where traffic helps, and at
# least 41% where known inputs were taken for unknowns.
CLEAR_PENALTY = 2.0
MOST_PENALISED = 0.15
SIGNIFICANCE = 0.01


def keep_rows(detector: Detector, given: dict[str, Tensor]) -> Detector:
    """Add the rows that are `given` to each reservoir. Nothing is learnt from them yet."""
    history = detector.history
    kept = _reservoirs(detector)
    for kind, data in given.items():
        source = RowSource(data, detector.bank.rows.device)
        size = SIZES[kind]
        now = history.n_rows
        kept[kind] = kept[kind].added(source, detector.normalizer, size, now, history.seed)
    return _holding(detector, kept)


def drop_rows(detector: Detector, kinds: list[str]) -> Detector:
    """Empty the reservoirs of these `kinds`."""
    empty = {kind: Reservoir.empty(detector.bank.rows) for kind in kinds}
    return _holding(detector, _reservoirs(detector) | empty)


def without_calibration_rows(
    detector: Detector, calibration_rows: Tensor, backend: Backend
) -> Detector:
    """Drop the examples of unknowns that are calibration rows. Return `detector` itself if none is.

    Traffic stays whole. Known inputs recur in it, and dropping those of the calibration set would
    treat them otherwise than new ones.
    """
    kept = _reservoirs(detector)
    examples = kept["unknown"]
    if len(examples.rows) == 0 or len(calibration_rows) == 0:
        return detector
    is_copy = find_copies(Request(examples.rows, calibration_rows), detector, backend)
    if not is_copy.any():
        return detector
    warn("calibration_rows_as_unknown", count=int(is_copy.sum()))
    return _holding(detector, kept | {"unknown": examples.select(~is_copy)})


def learn(detector: Detector, backend: Backend) -> Detector:
    """Learn anew from the kept rows and the present bank. No calibration row is looked at."""
    kept = detector.adaptation
    if kept is None:
        return detector
    detector = detector.replace(adaptation=None)
    rows = torch.cat([kept.unknown.rows, kept.traffic.rows])
    given_at = torch.cat([kept.unknown.given_at, kept.traffic.given_at])
    sample = sample_bank(detector, min(given_at.tolist(), default=detector.history.n_rows))
    gamma = kernel_gamma(sample.rows)

    # Rows that have become known since, and duplicates, do not count.
    is_taught = find_taught(detector, sample, gamma, rows, given_at)
    radius = duplicate_radius(detector, backend)
    n_unknown = len(kept.unknown.rows)
    examples = kept.unknown.select(~is_taught[:n_unknown])
    examples = examples.select(first_of_duplicates(examples.rows, radius))
    traffic = kept.traffic.select(~is_taught[n_unknown:])
    limit = TRAFFIC_PER_BANK_ROW * len(sample.rows)
    traffic = traffic.select(first_of_duplicates(traffic.rows, radius)[:limit])

    # A row's target is the probability that it is unknown, in the columns that traffic has.
    rows = examples.rows
    targets = upcast(torch.ones_like(examples.keys))[:, None].expand(-1, FOLDS + 1)
    n_suspects = 0
    if len(traffic.rows):
        points = Points(traffic.rows, traffic.lengths)
        probabilities = unknown_probabilities(detector, sample, gamma, points, backend)
        if probabilities is not None:
            rows = torch.cat([rows, traffic.rows])
            targets = torch.cat([targets, probabilities])
            n_suspects = max(round(float(probabilities[:, -1].sum())), 1)
    score = None
    if len(rows):
        n_traffic = len(rows) - len(examples.rows)
        score = _fit_score(sample.rows, rows, targets, gamma, n_traffic, radius)
    learnt = kept.replace(
        score=score,
        n_examples=len(examples.rows),
        n_taught=int(is_taught[:n_unknown].sum()),
        n_suspects=n_suspects,
    )
    return detector.replace(adaptation=learnt)


def _fit_score(
    known: Tensor, given: Tensor, targets: Tensor, gamma: Tensor, n_traffic: int, radius: float
) -> SecondScore:
    """Regress the `targets` of the `given` rows against 0 for the `known` rows.

    The last `n_traffic` are traffic. An input within `radius` of one is scored without it.
    """
    rows = torch.cat([known, given])
    by_fold = torch.cat([targets.new_zeros(len(known), FOLDS + 1), targets])
    targets = by_fold[:, -1]
    ridge = KernelRidge(rows, gamma)
    coefficients, values = ridge.fit(targets - targets.mean())
    reference = EmpiricalDistribution.fit(values[: len(known)])
    is_likely_unknown = targets >= targets.max() / 2
    surprise = reference.neg_log_survival(values[is_likely_unknown])
    ample_offset = SLOPE * float(surprise.quantile(HARDEST_SHARE)) - AMPLE_PENALTY
    offset = min(max(ample_offset, OFFSET), HIGHEST_OFFSET)
    score = SecondScore(
        rows=rows, coefficients=coefficients, gamma=gamma, reference=reference, offset=offset
    )
    if n_traffic == 0 or radius == 0:
        return score
    with_itself = kernel(rows[-n_traffic:], rows, gamma) @ coefficients
    _, values_by_fold = ridge.fit(by_fold - by_fold.mean(dim=0))
    own_fold = torch.arange(n_traffic, device=rows.device) % FOLDS
    without_itself = values_by_fold[-n_traffic:].gather(1, own_fold[:, None])[:, 0]
    return score.replace(own_shares=with_itself - without_itself, duplicate_radius=radius)


def _reservoirs(detector: Detector) -> dict[str, Reservoir]:
    """Return the reservoir of each kind, which is empty if the head has not adapted."""
    kept = detector.adaptation
    return {x: getattr(kept, x) if kept else Reservoir.empty(detector.bank.rows) for x in SIZES}


def _holding(detector: Detector, kept: dict[str, Reservoir]) -> Detector:
    """Return `detector` with these reservoirs, and with nothing learnt from them."""
    adaptation = Adaptation(**kept, score=None, n_examples=0, n_taught=0, n_suspects=0)
    return detector.replace(
        adaptation=adaptation if any(x.n_given for x in kept.values()) else None
    )


def duplicate_radius(detector: Detector, backend: Backend) -> float:
    """Return the distance within which two kept rows count as one."""
    return SAME_INPUT * low_distance(detector, backend)


def first_of_duplicates(rows: Tensor, radius: float) -> Tensor:
    """Return the indices of the rows with no earlier duplicate. Leave-one-out fails on those."""
    are_duplicates = squared_distances(rows, rows) <= radius**2
    has_earlier_duplicate = are_duplicates.tril(diagonal=-1).any(dim=1)
    return (~has_earlier_duplicate).nonzero()[:, 0]


def find_copies(request: Request, detector: Detector, backend: Backend) -> Tensor:
    """Return a mask of the request's queries that have a copy among its rows."""
    distance = nearest(request, 1, backend).distance[:, 0]
    return distance <= ROUNDED * low_distance(detector, backend)


def check_traffic(
    calibration_rows: Tensor, detector: Detector, backend: Backend
) -> list[OpenSetWarning]:
    """Return a warning if the kept traffic holds the calibration set itself.

    Inputs that merely recur in both do no harm, as new inputs recur in the same way.
    """
    n = len(calibration_rows)
    if detector.adaptation is None or len(detector.adaptation.traffic.rows) == 0 or n < 2:
        return []
    traffic = detector.adaptation.traffic.rows
    n_shared = int(find_copies(Request(calibration_rows, traffic), detector, backend).sum())
    if n_shared < REUSED_SHARE * min(len(traffic), n):
        return []

    itself = torch.arange(n, device=traffic.device)
    among_themselves = Request(calibration_rows, calibration_rows, leave_out=itself)
    n_recurring = int(find_copies(among_themselves, detector, backend).sum())
    if n_shared <= TIMES_NATURAL * n_recurring * max(1, len(traffic) / n):
        return []
    return [make_warning("traffic", count=n_shared)]


def is_misled_by_traffic(calibration_rows: Tensor, detector: Detector) -> bool:
    """Return whether the traffic has to go, as it makes known inputs pass for unknown, and say so.

    This yes or no is all that the calibration rows ever decide about a score.
    """
    found = check_suspects(calibration_rows, detector)
    for warning in found:
        warn("traffic_dropped", **warning.facts)
    return bool(found)


def check_suspects(calibration_rows: Tensor, detector: Detector) -> list[OpenSetWarning]:
    """Return a warning if what was learnt from traffic marks many calibration rows as unknown.

    Known inputs can differ from the bank as unknowns do, as when the network was trained on it.
    """
    kept = detector.adaptation
    if kept is None or kept.score is None or not kept.n_suspects:
        return []
    n = len(calibration_rows)
    n_penalised = int((kept.score(calibration_rows) > CLEAR_PENALTY).sum())
    if binomial_p_value(n_penalised, n, MOST_PENALISED) >= SIGNIFICANCE:
        return []
    return [make_warning("known_traffic", share=n_penalised / n)]
