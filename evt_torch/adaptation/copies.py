"""Copies among the rows that `adapt` keeps, and between those and the calibration rows."""

import torch
from torch import Tensor

from .._support.tensors import squared_distances
from ..fitting.copies import ROUNDED, SAME_INPUT, low_distance
from ..fitting.state import FittedState
from ..search import Backend, Request, nearest

# Traffic counts as the calibration set given again if the two share this much of the smaller one,
# and this many times what the repeats within the calibration set explain.
REUSED_SHARE = 0.5
TIMES_NATURAL = 2


def duplicate_radius(fitted: FittedState, backend: Backend) -> float:
    """Return the distance within which two kept rows count as one."""
    return SAME_INPUT * low_distance(fitted, backend)


def first_of_duplicates(rows: Tensor, radius: float) -> Tensor:
    """Return the indices of the rows that have no earlier twin. Leave-one-out fails on twins."""
    are_duplicates = squared_distances(rows, rows) <= radius**2
    has_earlier_duplicate = are_duplicates.tril(diagonal=-1).any(dim=1)
    return (~has_earlier_duplicate).nonzero()[:, 0]


def find_copies(request: Request, fitted: FittedState, backend: Backend) -> Tensor:
    """Return a mask of the request's queries that have a copy among its rows."""
    distance = nearest(request, 1, backend).distance[:, 0]
    return distance <= ROUNDED * low_distance(fitted, backend)


def check_traffic(
    calibration_rows: Tensor, fitted: FittedState, backend: Backend
) -> dict[str, str]:
    """Return a finding if the kept traffic holds the calibration set itself.

    Inputs that merely recur in both do no harm, as new inputs recur in the same way.
    """
    n = len(calibration_rows)
    if fitted.adaptation is None or len(fitted.adaptation.traffic.rows) == 0 or n < 2:
        return {}
    traffic = fitted.adaptation.traffic.rows
    n_shared = int(find_copies(Request(calibration_rows, traffic), fitted, backend).sum())
    if n_shared < REUSED_SHARE * min(len(traffic), n):
        return {}

    itself = torch.arange(n, device=traffic.device)
    among_themselves = Request(calibration_rows, calibration_rows, leave_out=itself)
    n_recurring = int(find_copies(among_themselves, fitted, backend).sum())
    if n_shared <= TIMES_NATURAL * n_recurring * max(1, len(traffic) / n):
        return {}
    return {
        "traffic": f"{n_shared:,} of the rows given to adapt as traffic are calibration rows too; "
        "they are scored as if left out, which keeps alpha only roughly, so keep the two sets apart"
    }
