"""Whether calibration rows are really held out from the bank.

Copies of rows that `fit` was given are left out. Rows that `partial_fit` added later, as when false
alarms are taught, are seldom a random choice. Dropping them would take the highest scores out of
the calibration, and so lower the threshold. They stay, and are scored as if not in the bank.

A random share of a sequence has its neighbours in time in the bank, which later inputs will not
have. So the threshold comes out far too low.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import OpenSetWarning, make_warning, subsample, to_float32
from ..data import Points
from ..search import Backend
from ..stats import binomial_p_value
from .bank import Bank, kept_share
from .copies import (
    NEAR,
    ROUNDED,
    count_occurrences,
    low_dimension_factor,
    low_distance,
    nearest_distances,
    searchable,
)
from .detector import Detector
from .leave_one_out import score_left_out

# Data may repeat by nature, so copies count only if there are far more than among the bank's rows:
# at least `EXCESS_FACTOR` times as many, plus `EXCESS_DEVIATIONS`, plus `FEWEST_COPIES`.
EXCESS_FACTOR = 1.5  # the two sets may differ a little
EXCESS_DEVIATIONS = 4  # chance all but never reaches this
FEWEST_COPIES = 3  # for where the bank has none, and so no deviation
UNSEEN_NEAR_COPIES = 2  # credited to the bank, since distinct rows are sometimes `NEAR`
LEAST_LEAK = 0.02  # of the calibration rows; fewer move the rate by less than its noise
FEWEST_LEFT = 20  # rows, without which the default alpha cannot be reached


ADDED_SIGNIFICANCE = 0.01  # lets one taught row show from a bank of a hundred on


PROBED_ROWS = 256
SUBJECT_STEPS = 4  # the files of one subject mostly follow each other, in no order of likeness
LEAST_EXCESS = 0.25  # of rows that lie nearest to the next or last; fewer leave the rate near alpha
SEQUENCE_SIGNIFICANCE = (
    1e-4  # matters in small banks only, where rows are often side by side by chance
)


def find_leak(
    distances: Tensor, detector: Detector, backend: Backend
) -> tuple[Tensor, list[OpenSetWarning]]:
    """Return a mask of the calibration rows to leave out as copies, and any warning of copies.

    `distances` `(rows,)` are those from the calibration rows to the bank.
    """
    n = len(distances)
    nothing = torch.zeros_like(distances, dtype=torch.bool)
    share_in_bank = kept_share(detector.history.cutoff)
    is_copy = _excess_copies(distances, detector, backend)
    leak = partial(make_warning, "leak", n=n, share_in_bank=share_in_bank)
    if is_copy is None:
        # Even where repeats are natural, a set that is mostly exact copies deserves a word.
        copies = int((distances == 0).sum())
        return nothing, [leak(copies=copies, were_dropped=False)] if copies > n / 2 else []

    # Under `max_bank` most leaked rows are not in the bank, and would stay among the others.
    copies = int(is_copy.sum())
    can_drop = n - copies >= max(FEWEST_LEFT, n * (1 - share_in_bank))
    return is_copy if can_drop else nothing, [leak(copies=copies, were_dropped=can_drop)]


def _excess_copies(distances: Tensor, detector: Detector, backend: Backend) -> Tensor | None:
    """Return a mask of the copies if there are far more than the bank explains, and else None."""
    n = len(distances)
    within_bank = nearest_distances(detector, backend)
    positive = within_bank[within_bank > 0]
    typical = float(positive.nanmedian()) if len(positive) else 0.0
    typical /= low_dimension_factor(detector)
    least_excess = LEAST_LEAK * kept_share(detector.history.cutoff) * n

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


class AddedRows(NamedTuple):
    """The calibration rows that are in the bank through `partial_fit`.

    Attributes:
        positions: Of their copies in the bank.
        scores: For every calibration row, its score without its copy, or -inf if it has none.
    """

    positions: Tensor
    scores: Tensor


def find_added_rows(
    points: Points,
    distances: Tensor,
    earlier: Tensor | None,
    since: int | None,
    detector: Detector,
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
    radius = ROUNDED * low_distance(detector, backend) / low_dimension_factor(detector)
    with_copy = (distances <= radius).nonzero()[:, 0]
    if len(with_copy) == 0:
        return None
    copies = searchable(detector, backend).nearest(points.select(with_copy), 1).row
    positions = detector.bank.positions[copies]

    is_added = torch.isin(positions, positions[:0] if earlier is None else earlier)
    if since is not None and _are_too_many_new(positions[~is_added], since, detector):
        is_added |= positions >= since
    if not is_added.any():
        return None

    added = with_copy[is_added]
    left_out, _ = score_left_out(detector, copies[is_added], backend)
    scores = torch.full_like(distances, -torch.inf, dtype=torch.float32)
    scores[added] = to_float32(detector.penalized(left_out, points.select(added)))
    return AddedRows(positions[is_added], scores)


def _are_too_many_new(positions: Tensor, since: int, detector: Detector) -> bool:
    """Return whether the copies at these `positions` gather among the bank's new rows.

    Where data repeats by nature, they are spread over old and new rows alike.
    """
    n_new = int((positions >= since).sum())
    new_share = float((detector.bank.positions >= since).sum()) / len(detector.bank)
    if n_new == 0 or new_share == 1:
        return n_new > 0
    return binomial_p_value(n_new, len(positions), new_share) < ADDED_SIGNIFICANCE


def check_independence(
    detector: Detector, has_overlap: bool, backend: Backend
) -> list[OpenSetWarning]:
    """Return a warning if a share of the fitted rows has its neighbours in time in the bank."""
    if has_overlap:
        return [make_warning("overlapping_windows")]
    if detector.bank.groups is not None:  # within which rows may follow each other
        return []
    steps = _steps_to_nearest(detector, backend)
    if steps is not None and _are_too_often_within(1, *steps):
        return [make_warning("sequence")]
    if steps is not None and _are_too_often_within(SUBJECT_STEPS, *steps):
        return [make_warning("same_subjects")]
    return []


def check_shared_groups(groups: Tensor | None, bank: Bank) -> list[OpenSetWarning]:
    """Return a warning if calibration rows are of `groups` that the bank has too."""
    if groups is None or bank.groups is None:
        return []
    count = int(((groups >= 0) & torch.isin(groups, bank.groups)).sum())
    return [make_warning("shared_groups", count=count, n=len(groups))] if count else []


def _steps_to_nearest(detector: Detector, backend: Backend) -> tuple[Tensor, Tensor] | None:
    """Return how many places some bank rows lie from their nearest, and their classes' sizes.

    That is None for rows that are sorted by a column, which are no sequence.
    """
    bank = detector.bank
    whole = searchable(detector, backend)
    probed = subsample(whole.index, PROBED_ROWS)
    points = bank.points(probed)
    steps = points.rows.diff(dim=0)
    is_sorted = (steps >= 0).all(dim=0) ^ (steps <= 0).all(dim=0)  # a constant column is both
    if is_sorted.any():
        return None
    steps = (whole.nearest(points, 1).row - probed).abs()
    return steps, count_occurrences(bank.labels)[probed]


def _are_too_often_within(most_steps: int, steps: Tensor, class_sizes: Tensor) -> bool:
    """Return whether far more rows lie so close in order than would if sorted by class alone."""
    n_close = int((steps <= most_steps).sum())
    chance = float(torch.clamp(2 * most_steps / class_sizes, max=1).mean())
    if n_close < math.ceil((chance + LEAST_EXCESS) * len(steps)):
        return False
    return binomial_p_value(n_close, len(steps), chance) < SEQUENCE_SIGNIFICANCE
