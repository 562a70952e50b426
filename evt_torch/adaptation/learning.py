"""Keeping the rows that `adapt` is given, and learning the second score from them."""

import torch
from torch import Tensor

from .._support.tensors import upcast
from .._support.warnings import DataWarning, warn
from ..bank.normalizer import Points
from ..data.arrays import Data, column_names
from ..data.streams import RowSource, read_unlabelled
from ..fitting.distribution import EmpiricalDistribution
from ..fitting.second_score import SLOPE, Adaptation, Reservoir, SecondScore
from ..fitting.state import FittedState
from ..search import Backend, Request
from .copies import duplicate_radius, find_copies, first_of_duplicates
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


def keep_rows(fitted: FittedState, given: dict[str, Data]) -> FittedState:
    """Add the rows that are `given` to each reservoir. Nothing is learnt from them yet."""
    history = fitted.history
    kept = _reservoirs(fitted)
    for kind, data in given.items():
        source = RowSource(read_unlabelled(data), fitted.bank.rows.device)
        fitted.check_columns(source.width, column_names(data))
        size = SIZES[kind]
        now = history.n_rows
        kept[kind] = kept[kind].added(source, fitted.normalizer, size, now, history.seed)
    return _holding(fitted, kept)


def drop_rows(fitted: FittedState, kinds: list[str]) -> FittedState:
    """Empty the reservoirs of these `kinds`."""
    empty = {kind: Reservoir.empty(fitted.bank.rows) for kind in kinds}
    return _holding(fitted, _reservoirs(fitted) | empty)


def without_calibration_rows(
    fitted: FittedState, calibration_rows: Tensor, backend: Backend
) -> FittedState:
    """Drop the examples of unknowns that are calibration rows. Return `fitted` itself if none is.

    Traffic stays whole. Known inputs recur in it, and dropping those of the calibration set would
    treat them otherwise than new ones.
    """
    kept = _reservoirs(fitted)
    examples = kept["unknown"]
    if len(examples.rows) == 0 or len(calibration_rows) == 0:
        return fitted
    is_copy = find_copies(Request(examples.rows, calibration_rows), fitted, backend)
    if not is_copy.any():
        return fitted
    warn(
        f"{int(is_copy.sum()):,} of the rows given to adapt as unknown are calibration rows too, "
        "and are not learnt from, as that would void the guarantee; keep the two sets apart",
        DataWarning,
    )
    return _holding(fitted, kept | {"unknown": examples.select(~is_copy)})


def learn(fitted: FittedState, backend: Backend) -> FittedState:
    """Learn anew from the kept rows and the present bank. No calibration row is looked at."""
    kept = fitted.adaptation
    if kept is None:
        return fitted
    fitted = fitted.replace(adaptation=None)
    rows = torch.cat([kept.unknown.rows, kept.traffic.rows])
    given_at = torch.cat([kept.unknown.given_at, kept.traffic.given_at])
    sample = sample_bank(fitted, min(given_at.tolist(), default=fitted.history.n_rows))
    gamma = kernel_gamma(sample.rows)

    # Rows that have become known since, and twins, do not count.
    is_taught = find_taught(fitted, sample, gamma, rows, given_at)
    radius = duplicate_radius(fitted, backend)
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
        probabilities = unknown_probabilities(fitted, sample, gamma, points, backend)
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
    return fitted.replace(adaptation=learnt)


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


def _reservoirs(fitted: FittedState) -> dict[str, Reservoir]:
    """Return the reservoir of each kind, which is empty if the head has not adapted."""
    kept = fitted.adaptation
    return {x: getattr(kept, x) if kept else Reservoir.empty(fitted.bank.rows) for x in SIZES}


def _holding(fitted: FittedState, kept: dict[str, Reservoir]) -> FittedState:
    """Return `fitted` with these reservoirs, and with nothing learnt from them."""
    adaptation = Adaptation(**kept, score=None, n_examples=0, n_taught=0, n_suspects=0)
    return fitted.replace(adaptation=adaptation if any(x.n_given for x in kept.values()) else None)
