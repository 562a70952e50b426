"""Copies among the rows that `adapt` keeps, and between those and the calibration rows."""

from torch import Tensor

from ..._support.tensors import squared_distances
from ...search import Backend, Request, nearest
from ..state import FittedState
from .distances import KEPT_TWIN, ROUNDED, low_distance

NATURAL_SHARE = 0.5  # traffic repeats by nature, but does not share half its rows with another set


def first_of_twins(rows: Tensor, fitted: FittedState, backend: Backend) -> Tensor:
    """Return the indices of the rows that have no earlier twin. Leave-one-out fails on twins."""
    radius = KEPT_TWIN * low_distance(fitted, backend)
    are_twins = squared_distances(rows, rows) <= radius**2
    has_earlier_twin = are_twins.tril(diagonal=-1).any(dim=1)
    return (~has_earlier_twin).nonzero()[:, 0]


def find_calibration_rows(
    rows: Tensor, calibration_rows: Tensor, fitted: FittedState, backend: Backend
) -> Tensor:
    """Return a mask of the `rows` that are copies of calibration rows."""
    distance = nearest(Request(rows, calibration_rows), 1, backend).distance[:, 0]
    return distance <= ROUNDED * low_distance(fitted, backend)


def describe_calibration_rows(kind: str, is_copy: Tensor, n_calibration: int) -> dict[str, str]:
    """Return a finding on the copies among the kept rows of a `kind`, unless they are natural."""
    copies = int(is_copy.sum())
    if kind == "traffic" and copies < NATURAL_SHARE * min(len(is_copy), n_calibration):
        return {}
    return {
        kind: f"{copies:,} of the rows given to adapt as {kind} are calibration rows too, and are "
        "not learnt from, as that would void the guarantee; keep the two sets apart"
    }
