"""Rows that form a sequence, of which a random share is not really held out.

Each such row has its neighbours in time in the bank, which later inputs will not have. So the
threshold comes out far too low.
"""

import math

import numpy as np
import torch

from .._support.tensors import subsample
from ..fitting.copies import count_occurrences, searchable
from ..fitting.state import FittedState
from ..search import Backend
from ..stats import binomial_p_value

COMPARED_ROWS = 256  # from the start; independent columns never agree on so many
FEWEST_COMPARED = 20
SAME_VALUES = 1 - 1e-6  # a correlation; it survives float32 and the scaling of each column

PROBED_ROWS = 256
LEAST_EXCESS = 0.25  # of rows that lie nearest to the next or last; fewer leave the rate near alpha
SIGNIFICANCE = 1e-4  # matters in small banks only, where rows are often side by side by chance

OVERLAP = (
    "the rows are overlapping windows of one signal, so the last ones were held out in place of a "
    "random share. Overlapping rows are not independent, so alpha holds only roughly"
)
SEQUENCE = (
    "many rows lie nearest to the one before or after them, as in a sequence of frames or windows. "
    "A share of such rows is not really held out, so far more than alpha may be rejected"
)


def are_windows(rows: np.ndarray) -> bool:
    """Return whether each row repeats values of the one before it, in other columns."""
    rows = np.asarray(rows[:COMPARED_ROWS], dtype=np.float64)
    if len(rows) < FEWEST_COMPARED:
        return False
    earlier = _unit_columns(rows[:-1])
    later = _unit_columns(rows[1:])
    for column in 0, -1:  # a window may list its oldest value first or last
        is_same = later[:, column] @ earlier > SAME_VALUES
        is_counter = is_same[column]  # it agrees with its own past, and with any other counter
        has_few_values = len(np.unique(rows[:, column])) <= 2  # rare flags agree by chance
        if is_same.any() and not (is_counter or has_few_values):
            return True
    return False


def is_sequence(fitted: FittedState, backend: Backend) -> bool:
    """Return whether bank rows lie nearest to the rows beside them far more often than by chance.

    Rows that are sorted by class or by a column do so too, but are no sequence.
    """
    bank = fitted.bank
    whole = searchable(fitted, backend)
    probed = subsample(whole.index, PROBED_ROWS)
    points = bank.points(probed)
    steps = points.rows.diff(dim=0)
    is_sorted = (steps >= 0).all(dim=0) ^ (steps <= 0).all(dim=0)  # a constant column is both
    if is_sorted.any():
        return False

    n_beside = int(((whole.nearest(points, 1).row - probed).abs() == 1).sum())
    class_sizes = count_occurrences(bank.labels)[probed]
    chance = float(torch.clamp(2 / class_sizes, max=1).mean())
    if n_beside < math.ceil((chance + LEAST_EXCESS) * len(probed)):
        return False
    return binomial_p_value(n_beside, len(probed), chance) < SIGNIFICANCE


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    """Return the columns centred and of length 1, so that their products are correlations."""
    centred = rows - rows.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, 1)
