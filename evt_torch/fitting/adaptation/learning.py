"""Keeping the rows that `adapt` is given, and learning the second score from them."""

import torch
from torch import Tensor

from ..._support.tensors import upcast
from ..._support.warnings import warn_of
from ...bank.normalizer import Points
from ...inputs.arrays import Data, column_names
from ...inputs.streams import RowSource, read_loader
from ...search import Backend
from ..copies.kept_rows import describe_calibration_rows, find_calibration_rows, first_of_twins
from ..distribution import EmpiricalDistribution
from ..state import FittedState
from .regression import KernelRidge, kernel_gamma
from .state import SLOPE, Adaptation, Reservoir, SecondScore
from .taught import find_taught, sample_bank
from .traffic import unknown_probabilities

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
        source = RowSource(read_loader(data, None)[0], fitted.bank.rows.device)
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
    """Drop the kept rows that are also calibration rows. Return `fitted` itself if none is."""
    kept = _reservoirs(fitted)
    findings: dict[str, str] = {}
    has_changed = False
    for kind, reservoir in kept.items():
        if len(reservoir.rows) == 0 or len(calibration_rows) == 0:
            continue
        is_copy = find_calibration_rows(reservoir.rows, calibration_rows, fitted, backend)
        if is_copy.any():
            kept[kind] = reservoir.select(~is_copy)
            findings |= describe_calibration_rows(kind, is_copy, len(calibration_rows))
            has_changed = True
    warn_of(findings)
    return _holding(fitted, kept) if has_changed else fitted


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
    n_unknown = len(kept.unknown.rows)
    examples = kept.unknown.select(~is_taught[:n_unknown])
    examples = examples.select(first_of_twins(examples.rows, fitted, backend))
    traffic = kept.traffic.select(~is_taught[n_unknown:])
    limit = TRAFFIC_PER_BANK_ROW * len(sample.rows)
    traffic = traffic.select(first_of_twins(traffic.rows, fitted, backend)[:limit])

    # A row's target is the probability that it is unknown.
    rows = examples.rows
    targets = upcast(torch.ones_like(examples.keys))
    n_suspects = 0
    if len(traffic.rows):
        points = Points(traffic.rows, traffic.lengths)
        probabilities = unknown_probabilities(fitted, sample, gamma, points, backend)
        if probabilities is not None:
            rows = torch.cat([rows, traffic.rows])
            targets = torch.cat([targets, probabilities])
            n_suspects = max(round(float(probabilities.sum())), 1)
    learnt = kept.replace(
        score=_fit_score(sample.rows, rows, targets, gamma) if len(rows) else None,
        n_examples=len(examples.rows),
        n_taught=int(is_taught[:n_unknown].sum()),
        n_suspects=n_suspects,
    )
    return fitted.replace(adaptation=learnt)


def _fit_score(known: Tensor, given: Tensor, targets: Tensor, gamma: Tensor) -> SecondScore:
    """Regress the `targets` of the `given` rows against 0 for the `known` rows."""
    rows = torch.cat([known, given])
    targets = torch.cat([targets.new_zeros(len(known)), targets])
    coefficients, values = KernelRidge(rows, gamma).fit(targets - targets.mean())
    reference = EmpiricalDistribution.fit(values[: len(known)])
    is_likely_unknown = targets >= targets.max() / 2
    surprise = reference.neg_log_survival(values[is_likely_unknown])
    ample_offset = SLOPE * float(surprise.quantile(HARDEST_SHARE)) - AMPLE_PENALTY
    offset = min(max(ample_offset, OFFSET), HIGHEST_OFFSET)
    return SecondScore(
        rows=rows, coefficients=coefficients, gamma=gamma, reference=reference, offset=offset
    )


def _reservoirs(fitted: FittedState) -> dict[str, Reservoir]:
    """Return the reservoir of each kind, which is empty if the head has not adapted."""
    kept = fitted.adaptation
    return {x: getattr(kept, x) if kept else Reservoir.empty(fitted.bank.rows) for x in SIZES}


def _holding(fitted: FittedState, kept: dict[str, Reservoir]) -> FittedState:
    """Return `fitted` with these reservoirs, and with nothing learnt from them."""
    adaptation = Adaptation(**kept, score=None, n_examples=0, n_taught=0, n_suspects=0)
    return fitted.replace(adaptation=adaptation if any(x.n_given for x in kept.values()) else None)
