"""Warnings about a table or a file of embeddings that is being fitted."""

from itertools import compress

from torch import Tensor

from ..calibration.sequences import OVERLAP, SEQUENCE, is_sequence
from ..heads import Head
from .messages import note
from .reading.samples import FileSamples

COUNTER_ROWS = 4096  # from the start, which bounds the time
FEWEST_COUNTED = 30  # fewer whole numbers may well be distinct and in order


def check_counters(table: FileSamples) -> None:
    """Warn of a column that numbers the rows, such as a named index in CSV, which has no mark."""
    if table.columns is None or len(table.embeddings) < FEWEST_COUNTED:
        return
    values = table.embeddings[:COUNTER_ROWS].double()
    steps = values.diff(dim=0)
    is_in_order = (steps > 0).all(dim=0) | (steps < 0).all(dim=0)
    gaps = values.sort(dim=0).values.diff(dim=0)
    is_shuffled = (gaps > 0).all(dim=0) & (gaps.median(dim=0).values == 1)
    is_counter = (values == values.round()).all(dim=0) & (is_in_order | is_shuffled)
    for column in compress(table.columns, is_counter.tolist()):
        note(
            f"warning: the column {column!r} seems to number the rows, but counts as a feature, so "
            "new rows may all be rejected; name it with --name-column or --ignore-columns"
        )


def check_negative_labels(samples: FileSamples) -> None:
    """Say how many rows a negative label leaves out, as -1 may have been meant for a class."""
    n_negative = int((samples.labels < 0).sum()) if isinstance(samples.labels, Tensor) else 0
    if n_negative:
        note(
            f"{n_negative:,} rows have a negative label, which marks an unknown, and are left "
            "out; if they are a class, number the classes from 0, or give them names"
        )


def check_independence(head: Head, has_overlap: bool) -> None:
    """Warn if the share that was held out has its neighbours in time in the bank."""
    if has_overlap or is_sequence(head.require_fitted(), head.backend):
        cause = OVERLAP if has_overlap else SEQUENCE
        finding = f"{cause}; give --calibration a file of separate rows"
        head.add_findings({"sequence": finding}, in_calibration=True)
