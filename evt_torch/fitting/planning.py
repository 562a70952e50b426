"""Which detectors a bank can support: one for all its rows, or one per class."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..bank.base import Bank
from .updates import BankUpdate

WHOLE_BANK = -1
MIN_CLASS_ROWS = 10
MIN_USABLE_SHARE = 0.1


class DetectorPlan(NamedTuple):
    """For the class `label` or the `WHOLE_BANK`: its bank rows (None for all), and its `k`."""

    label: int
    members: Tensor | None
    k: int


def plan_detectors(
    update: BankUpdate, choose_k: Callable[[int, int | None], int]
) -> tuple[DetectorPlan, list[DetectorPlan]]:
    """The whole bank's plan, and those to fit. A detector keeps the k that it first had."""
    bank, old_ks = update.bank, {label: d.k for label, d in update.old_detectors().items()}

    def plan(label: int, members: Tensor | None) -> DetectorPlan:
        old_k = update.old.k if update.old and label == WHOLE_BANK else old_ks.get(label)
        n = len(bank if members is None else members)
        return DetectorPlan(label, members, old_k or choose_k(n, update.history.k))

    whole = plan(WHOLE_BANK, None)
    _require_rows(len(bank), whole.k, "rows")
    occurrences = _occurrences(bank.hashes)
    if occurrences[0] == len(bank):
        raise ValueError(
            f"all {len(bank)} rows are identical after normalisation, so there are no "
            "distances to learn from; check the data, the layer and `normalize`"
        )
    usable = torch.arange(len(bank), device=occurrences.device)
    if not _has_enough_rows(occurrences, whole.k, MIN_USABLE_SHARE * len(bank)):
        usable, occurrences = _distinct(bank), torch.ones_like(occurrences)
        whole = plan(WHOLE_BANK, usable)
        _require_rows(len(usable), whole.k, "distinct rows")
    if not update.history.per_class:
        return whole, [whole]

    labels, order = bank.labels[usable].sort(stable=True)
    classes, sizes = (x.tolist() for x in labels.unique_consecutive(return_counts=True))
    plans = []
    for label, members in zip(classes, usable[order].split(sizes), strict=True):
        candidate = plan(label, members.clone())
        if _has_enough_rows(occurrences[members], candidate.k, MIN_CLASS_ROWS):
            plans.append(candidate)
    # The detector of the whole bank covers the classes that are too small for their own.
    return whole, plans if len(plans) == len(classes) else [*plans, whole]


def _occurrences(values: Tensor) -> Tensor:
    _, group, counts = values.unique(return_inverse=True, return_counts=True)
    return counts[group]


def _distinct(bank: Bank) -> Tensor:
    """One of each set of equal rows: the first with the set's commonest label."""
    hashes, group = bank.hashes.unique(return_inverse=True)
    votes = _occurrences(bank.labels.unique(return_inverse=True)[1] * len(hashes) + group)
    priority = votes * len(bank) - torch.arange(len(bank), device=votes.device)
    best = priority.new_zeros(len(hashes)).scatter_reduce(0, group, priority, "amax")
    return (priority == best[group]).nonzero()[:, 0]


def _has_enough_rows(occurrences: Tensor, k: int, least: float) -> bool:
    """Whether enough rows have something other than their own copies as neighbours."""
    return int((occurrences <= k).sum()) >= max(least, _rows_needed(k))


def _rows_needed(k: int) -> int:
    return k + 2  # the row that is left out, its k neighbours, and the threshold beyond them


def _require_rows(n: int, k: int, rows: str) -> None:
    if n < _rows_needed(k):
        subject, remedy = (f"k={k}", " or lower k") if k > 1 else ("fitting", "")
        raise ValueError(
            f"{subject} needs at least {_rows_needed(k)} rows but the bank has {n} {rows}; "
            f"add rows{remedy}"
        )
