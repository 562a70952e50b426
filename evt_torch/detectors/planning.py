"""What a bank can support: one detector for all its rows or one per class, and a threshold or none.

A row that is alone in its class, as in a gallery with one photo of each person, is a stranger to
the bank when left out. Its score is then that of an unknown, and tells nothing of new known inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import OpenSetWarning, make_warning
from .bank import Bank
from .copies import count_occurrences, distinct_rows
from .updates import BankUpdate

WHOLE_BANK = -1
MIN_CLASS_ROWS = 10  # fewer give too rough a distribution for a detector of their own
MIN_USABLE_SHARE = 0.1  # of rows with a neighbour that is no copy; below it, copies count once


FEWEST_LONE = 3  # one or two stray labels do not make a gallery
GALLERY_SHARE = 0.5  # from here on, most new known inputs score below all bank rows


class DetectorPlan(NamedTuple):
    """A detector to fit: its class `label` or `WHOLE_BANK`, its rows (None for all) and its `k`."""

    label: int
    members: Tensor | None
    k: int


def plan_detectors(
    update: BankUpdate, choose_k: Callable[[int, int | None], int]
) -> tuple[DetectorPlan, list[DetectorPlan]]:
    """Return the whole bank's plan, and the plans to fit. A detector keeps its first k."""
    bank = update.bank
    old_ks = {label: d.k for label, d in update.old_detectors().items()}

    def plan(label: int, members: Tensor | None) -> DetectorPlan:
        old_k = update.old.k if update.old and label == WHOLE_BANK else old_ks.get(label)
        n = len(bank if members is None else members)
        return DetectorPlan(label, members, old_k or choose_k(n, update.history.k))

    whole = plan(WHOLE_BANK, None)
    _require_rows(len(bank), whole.k, "samples")
    occurrences = count_occurrences(bank.hashes)
    if occurrences[0] == len(bank):
        raise ValueError(
            f"all {len(bank)} samples are identical after normalisation, so there are no "
            "distances to learn from; check the data, the layer and `normalize`"
        )
    usable = torch.arange(len(bank), device=occurrences.device)
    if not _has_enough_rows(occurrences, whole.k, MIN_USABLE_SHARE * len(bank)):
        usable = distinct_rows(bank)
        occurrences = torch.ones_like(occurrences)
        whole = plan(WHOLE_BANK, usable)
        _require_rows(len(usable), whole.k, "distinct samples")
    if not _has_other_groups(bank, usable, whole.k):
        raise ValueError(
            f"fitting needs at least {_rows_needed(whole.k)} samples outside the largest group; "
            "check that groups= tells the subjects apart, or add more of them"
        )
    if not update.history.per_class:
        return whole, [whole]

    labels, order = bank.labels[usable].sort(stable=True)
    classes, sizes = (x.tolist() for x in labels.unique_consecutive(return_counts=True))
    plans = []
    for label, members in zip(classes, usable[order].split(sizes), strict=True):
        candidate = plan(label, members.clone())
        has_enough = _has_enough_rows(occurrences[members], candidate.k, MIN_CLASS_ROWS)
        if has_enough and _has_other_groups(bank, members, candidate.k):
            plans.append(candidate)
    # The detector of the whole bank covers the classes that are too small for their own.
    return whole, plans if len(plans) == len(classes) else [*plans, whole]


def _has_enough_rows(occurrences: Tensor, k: int, least: float) -> bool:
    """Return whether at least `least` rows have something other than copies as neighbours."""
    return int((occurrences <= k).sum()) >= max(least, _rows_needed(k))


def _has_other_groups(bank: Bank, members: Tensor, k: int) -> bool:
    """Return whether each of the `members` has enough neighbours outside any group of its own."""
    if bank.groups is None:
        return True
    return len(members) - int(count_occurrences(bank.groups[members]).max()) >= _rows_needed(k)


def _rows_needed(k: int) -> int:
    return k + 2  # the row that is left out, its k neighbours, and the threshold beyond them


def _require_rows(n: int, k: int, rows: str) -> None:
    if n < _rows_needed(k):
        subject, remedy = (f"k={k}", " or lower k") if k > 1 else ("fitting", "")
        raise ValueError(
            f"{subject} needs at least {_rows_needed(k)} samples but the bank has {n} {rows}; "
            f"add samples{remedy}"
        )


def is_alone(bank: Bank) -> Tensor:
    """Return a mask of the rows that have no other of their class."""
    return count_occurrences(bank.labels) == 1


def is_gallery(bank: Bank) -> bool:
    """Return whether most rows are alone in their class."""
    return int(is_alone(bank).sum()) > GALLERY_SHARE * len(bank)


def check_lone_rows(bank: Bank, alpha: float) -> list[OpenSetWarning]:
    """Return a warning if there are enough lone rows to set an uncalibrated head's threshold."""
    n_lone = int(is_alone(bank).sum())
    if n_lone < FEWEST_LONE or n_lone <= alpha * len(bank):
        return []
    return [make_warning("lone_rows", count=n_lone, n=len(bank))]
