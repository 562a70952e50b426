"""Keeping the rows that `adapt` is given, and learning the second score from them."""

import torch
from torch import Tensor

from ..._support.tensors import upcast
from ..._support.warnings import warn_of
from ...bank.normalizer import Points
from ...inputs.arrays import Data, column_names
from ...inputs.streams import RowSource, read_loader
from ...search import Backend, Request, nearest
from ..distribution import EmpiricalDistribution
from ..duplicates import ROUNDED, low_distance
from ..state import FittedState
from .regression import KernelRidge, kernel_gamma, squared_distances
from .state import SLOPE, Adaptation, Reservoir, SecondScore
from .taught import find_taught, sample_bank
from .traffic import unknown_probabilities

SIZES = {"unknown": 1000, "traffic": 2500}
TRAFFIC_PER_BANK_ROW = 2
TWIN_RADIUS = 0.5  # of a low distance between bank rows; unknowns may cluster more tightly
OFFSET = 5.0
# Unknowns that stand far out need no low offset, which would cost other unknowns their share of
# alpha. It rises until the hardest tenth is left with this penalty.
AMPLE_PENALTY, HIGHEST_OFFSET = 6.0, 11.0


def keep_rows(fitted: FittedState, given: dict[str, Data]) -> FittedState:
    """With the rows that are `given` for each reservoir, and nothing learnt from them yet."""
    history, kept = fitted.history, _reservoirs(fitted)
    for kind, data in given.items():
        source = RowSource(read_loader(data, None)[0], fitted.bank.rows.device)
        fitted.check_columns(source.width, column_names(data))
        size, now = SIZES[kind], history.n_rows
        kept[kind] = kept[kind].added(source, fitted.normalizer, size, now, history.seed)
    return _holding(fitted, kept)


def drop_rows(fitted: FittedState, kinds: list[str]) -> FittedState:
    empty = {kind: Reservoir.empty(fitted.bank.rows) for kind in kinds}
    return _holding(fitted, _reservoirs(fitted) | empty)


def without_copies(fitted: FittedState, calibration_rows: Tensor, backend: Backend) -> FittedState:
    """Without the kept rows that are also calibration rows; `fitted` itself if there are none."""
    kept, notes = _reservoirs(fitted), {}
    for kind, reservoir in kept.items():
        if len(reservoir.rows) and len(calibration_rows):
            distance = nearest(Request(reservoir.rows, calibration_rows), 1, backend).distance[:, 0]
            is_copy = distance <= ROUNDED * low_distance(fitted, backend)
            if copies := int(is_copy.sum()):
                kept[kind] = reservoir.select(~is_copy)
                notes[kind] = _describe_copies(kind, copies, len(is_copy), len(calibration_rows))
    warn_of({kind: text for kind, text in notes.items() if text})
    return _holding(fitted, kept) if notes else fitted


def learn(fitted: FittedState, backend: Backend) -> FittedState:
    """Learn anew from the kept rows and the present bank. No calibration row is looked at."""
    if (kept := fitted.adaptation) is None:
        return fitted
    fitted, n_unknown = fitted.replace(adaptation=None), len(kept.unknown.rows)
    rows = torch.cat([kept.unknown.rows, kept.traffic.rows])
    given_at = torch.cat([kept.unknown.given_at, kept.traffic.given_at])
    sample = sample_bank(fitted, min(given_at.tolist(), default=fitted.history.n_rows))
    gamma, radius = kernel_gamma(sample.rows), TWIN_RADIUS * low_distance(fitted, backend)

    is_taught = find_taught(fitted, sample, gamma, rows, given_at)
    examples = kept.unknown.select(~is_taught[:n_unknown])
    examples = examples.select(_distinct(examples.rows, radius))
    traffic = kept.traffic.select(~is_taught[n_unknown:])
    limit = TRAFFIC_PER_BANK_ROW * len(sample.rows)
    traffic = traffic.select(_distinct(traffic.rows, radius)[:limit])

    parts, n_suspects = [(examples.rows, upcast(torch.ones_like(examples.keys)))], 0
    if len(traffic.rows):
        points = Points(traffic.rows, traffic.lengths)
        if (found := unknown_probabilities(fitted, sample, gamma, points, backend)) is not None:
            parts.append((traffic.rows, found))
            n_suspects = max(round(float(found.sum())), 1)
    rows, targets = map(torch.cat, zip(*parts, strict=True))
    learnt = kept.replace(
        score=_fit_score(sample.rows, rows, targets, gamma) if len(rows) else None,
        n_examples=len(examples.rows),
        n_taught=int(is_taught[:n_unknown].sum()),
        n_suspects=n_suspects,
    )
    return fitted.replace(adaptation=learnt)


def _fit_score(known: Tensor, given: Tensor, targets: Tensor, gamma: Tensor) -> SecondScore:
    rows, targets = torch.cat([known, given]), torch.cat([targets.new_zeros(len(known)), targets])
    coefficients, values = KernelRidge(rows, gamma).fit(targets - targets.mean())
    reference = EmpiricalDistribution.fit(values[: len(known)])
    surprise = reference.neg_log_survival(values[targets >= targets.max() / 2])
    offset = min(max(SLOPE * float(surprise.quantile(0.1)) - AMPLE_PENALTY, OFFSET), HIGHEST_OFFSET)
    return SecondScore(
        rows=rows, coefficients=coefficients, gamma=gamma, reference=reference, offset=offset
    )


def _distinct(rows: Tensor, radius: float) -> Tensor:
    """The indices of rows with no earlier one within `radius`. Leave-one-out fails on twins."""
    has_twin = (squared_distances(rows, rows) <= radius**2).tril(diagonal=-1).any(dim=1)
    return (~has_twin).nonzero()[:, 0]


def _reservoirs(fitted: FittedState) -> dict[str, Reservoir]:
    kept = fitted.adaptation
    return {x: getattr(kept, x) if kept else Reservoir.empty(fitted.bank.rows) for x in SIZES}


def _holding(fitted: FittedState, kept: dict[str, Reservoir]) -> FittedState:
    adaptation = Adaptation(**kept, score=None, n_examples=0, n_taught=0, n_suspects=0)
    return fitted.replace(adaptation=adaptation if any(x.n_given for x in kept.values()) else None)


def _describe_copies(kind: str, copies: int, n_kept: int, n_calibration: int) -> str:
    """Empty for the few repeats that traffic may have by nature."""
    if kind == "traffic" and copies < min(n_kept, n_calibration) / 2:
        return ""
    return (
        f"{copies:,} of the rows given to adapt as {kind} are calibration rows too, and are not "
        "learnt from, as that would void the guarantee; keep the two sets apart"
    )
