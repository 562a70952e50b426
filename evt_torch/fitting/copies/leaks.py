"""Calibration rows that are copies of bank rows, and so were not really held out."""

import math

import torch
from torch import Tensor

from ...bank.sampling import kept_share
from ...search import Backend
from ..state import FittedState
from .distances import NEAR, ROUNDED, low_dimension_factor, nearest_distances

# Data may repeat by nature, so copies count only if there are far more than among the bank's rows:
# at least `EXCESS_FACTOR` times as many, plus `EXCESS_DEVIATIONS`, plus `FEWEST_COPIES`.
EXCESS_FACTOR = 1.5  # the two sets may differ a little
EXCESS_DEVIATIONS = 4  # chance all but never reaches this
FEWEST_COPIES = 3  # for where the bank has none, and so no deviation
UNSEEN_NEAR_COPIES = 2  # credited to the bank, since distinct rows are sometimes `NEAR`
LEAST_LEAK = 0.02  # of the calibration rows; fewer move the rate by less than its noise
FEWEST_LEFT = 20  # rows, without which the default alpha cannot be reached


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
