"""Calibration rows that are copies of bank rows, and so are not really held out.

Those that `fit` was given too are left out. Those that `partial_fit` added later, as when false
alarms are taught, are seldom a random choice. Dropping them would take the highest scores out of
the calibration, and so lower the threshold. They stay, and are scored as if not in the bank.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import to_float32
from ..bank.normalizer import Points
from ..bank.sampling import kept_share
from ..fitting.copies import (
    NEAR,
    ROUNDED,
    low_dimension_factor,
    low_distance,
    nearest_distances,
    searchable,
)
from ..fitting.leave_one_out import score_left_out
from ..fitting.state import FittedState
from ..search import Backend
from ..stats import binomial_p_value

# Data may repeat by nature, so copies count only if there are far more than among the bank's rows:
# at least `EXCESS_FACTOR` times as many, plus `EXCESS_DEVIATIONS`, plus `FEWEST_COPIES`.
EXCESS_FACTOR = 1.5  # the two sets may differ a little
EXCESS_DEVIATIONS = 4  # chance all but never reaches this
FEWEST_COPIES = 3  # for where the bank has none, and so no deviation
UNSEEN_NEAR_COPIES = 2  # credited to the bank, since distinct rows are sometimes `NEAR`
LEAST_LEAK = 0.02  # of the calibration rows; fewer move the rate by less than its noise
FEWEST_LEFT = 20  # rows, without which the default alpha cannot be reached


SIGNIFICANCE = 0.01  # lets one taught row show from a bank of a hundred on


def find_leak(
    distances: Tensor, fitted: FittedState, backend: Backend
) -> tuple[Tensor, str | None]:
    """Return a mask of the calibration rows to leave out as copies, and what to tell the user.

    `distances` `(rows,)` are those from the calibration rows to the bank.
    """
    n = len(distances)
    nothing = torch.zeros_like(distances, dtype=torch.bool)
    share_in_bank = kept_share(fitted.history.cutoff)
    is_copy = _excess_copies(distances, fitted, backend)
    if is_copy is None:
        # Even where repeats are natural, a set that is mostly exact copies deserves a word.
        copies = int((distances == 0).sum())
        is_mostly_copies = copies > n / 2
        return nothing, _describe(copies, n, share_in_bank, False) if is_mostly_copies else None

    # Under `max_bank` most leaked rows are not in the bank, and would stay among the others.
    copies = int(is_copy.sum())
    can_drop = n - copies >= max(FEWEST_LEFT, n * (1 - share_in_bank))
    return is_copy if can_drop else nothing, _describe(copies, n, share_in_bank, can_drop)


def _excess_copies(distances: Tensor, fitted: FittedState, backend: Backend) -> Tensor | None:
    """Return a mask of the copies if there are far more than the bank explains, and else None."""
    n = len(distances)
    within_bank = nearest_distances(fitted, backend)
    positive = within_bank[within_bank > 0]
    typical = float(positive.nanmedian()) if len(positive) else 0.0
    typical /= low_dimension_factor(fitted)
    least_excess = LEAST_LEAK * kept_share(fitted.history.cutoff) * n

    for share, unseen in (NEAR, UNSEEN_NEAR_COPIES), (ROUNDED, 0):
        radius = share * typical
        is_copy = distances <= radius
        copies = int(is_copy.sum())
        expected = n * (int((within_bank <= radius).sum()) + unseen) / len(within_bank)
        deviation = math.sqrt(expected * (1 + n / len(within_bank)))
        bound = EXCESS_FACTOR * expected + EXCESS_DEVIATIONS * deviation + FEWEST_COPIES
        if copies >= bound and copies - expected >= least_excess:
            return is_copy
    return None


def _describe(copies: int, n: int, share_in_bank: float, were_dropped: bool) -> str:
    text = f"{copies} of the {n} calibration rows are in the bank, or nearly so"
    if share_in_bank < 1:
        text += f", and max_bank kept only {share_in_bank:.1%} of the fitted rows"
    text += ", and were left out" if were_dropped else ", so too many new inputs may be rejected"
    return f"{text}; calibrate on data that was held out from fit and from the network's training"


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
