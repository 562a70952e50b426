"""Calibration rows that `partial_fit` has added to the bank, as when false alarms are taught.

Such rows are seldom a random choice. Dropping them would take the highest scores out of the
calibration, and so lower the threshold. They stay, and are scored as if they were not in the bank.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.tensors import to_float32
from ...bank.normalizer import Points
from ...search import Backend
from ...stats import binomial_p_value
from ..leave_one_out import score_left_out
from ..state import FittedState
from .distances import ROUNDED, low_dimension_factor, low_distance, searchable

SIGNIFICANCE = 0.01  # lets one taught row show from a bank of a hundred on


class AddedRows(NamedTuple):
    """The calibration rows that are in the bank through `partial_fit`.

    Attributes:
        positions: Of their copies in the bank.
        scores: For every calibration row, its score without its copy, or -inf if it has none.
    """

    positions: Tensor
    scores: Tensor

    def describe(self) -> str:
        """Return what to tell the user."""
        return (
            f"{int(self.scores.isfinite().sum())} of the {len(self.scores)} calibration rows are "
            "in the bank since partial_fit, and are scored as if they were not, which keeps alpha "
            "only roughly; calibrate on rows that were never fitted"
        )


def find_added_rows(
    points: Points,
    distances: Tensor,
    earlier: Tensor | None,
    since: int | None,
    fitted: FittedState,
    backend: Backend,
) -> AddedRows | None:
    """Find the calibration rows that were added to the bank, if there are any.

    Args:
        points: The calibration rows.
        distances: From each of them to the bank.
        earlier: The `positions` that were found before, if any.
        since: The first position that the present update has brought, if there is one.
    """
    if earlier is None and since is None:
        return None
    radius = ROUNDED * low_distance(fitted, backend) / low_dimension_factor(fitted)
    with_copy = (distances <= radius).nonzero()[:, 0]
    if len(with_copy) == 0:
        return None
    copies = searchable(fitted, backend).nearest(points.select(with_copy), 1).row
    positions = fitted.bank.positions[copies]

    is_added = torch.isin(positions, positions[:0] if earlier is None else earlier)
    if since is not None and _are_too_many_new(positions[~is_added], since, fitted):
        is_added |= positions >= since
    if not is_added.any():
        return None

    added = with_copy[is_added]
    left_out, _ = score_left_out(fitted, copies[is_added], backend)
    scores = torch.full_like(distances, -torch.inf, dtype=torch.float32)
    scores[added] = to_float32(fitted.penalized(left_out, points.select(added)))
    return AddedRows(positions[is_added], scores)


def _are_too_many_new(positions: Tensor, since: int, fitted: FittedState) -> bool:
    """Return whether the copies at these `positions` gather among the bank's new rows.

    Where data repeats by nature, they are spread over old and new rows alike.
    """
    n_new = int((positions >= since).sum())
    new_share = float((fitted.bank.positions >= since).sum()) / len(fitted.bank)
    if n_new == 0 or new_share == 1:
        return n_new > 0
    return binomial_p_value(n_new, len(positions), new_share) < SIGNIFICANCE
