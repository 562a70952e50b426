"""Which tests a bank can support."""

from collections.abc import Callable

import torch
from torch import Tensor

from .bank import Bank

MIN_CLASS_ROWS = 10
MIN_USABLE_SHARE = 0.1


def plan_tests(
    bank: Bank, depth: Callable[[int], int], per_class: bool
) -> tuple[Bank, list[slice]]:
    """The bank to keep, and the rows of each test.

    `depth(n)` is the number of neighbours on which the statistic of a test on n rows rests.
    """
    _require_rows(len(bank), depth(len(bank)), "rows")
    occurrences = bank.occurrences()
    if occurrences[0] == len(bank):
        raise ValueError(
            f"all {len(bank)} rows are identical after normalisation, so there are no "
            "distances to learn from; check the data, the layer and `normalize`"
        )
    if not _is_testable(occurrences, depth, MIN_USABLE_SHARE * len(bank)):
        bank = bank.distinct()
        occurrences = torch.ones_like(bank.labels)
        _require_rows(len(bank), depth(len(bank)), "distinct rows")

    whole = slice(0, len(bank))
    if not per_class:
        return bank, [whole]
    classes = bank.class_spans()
    spans = [span for span in classes if _is_testable(occurrences[span], depth, MIN_CLASS_ROWS)]
    # The test of the whole bank speaks for the classes that are too small for their own.
    return bank, spans if len(spans) == len(classes) else [*spans, whole]


def _is_testable(occurrences: Tensor, depth: Callable[[int], int], least: float) -> bool:
    """Whether enough rows have something other than their own copies as neighbours."""
    k = depth(len(occurrences))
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
