"""How close distinct bank rows come to each other, which is the yardstick for a copy."""

import torch
from torch import Tensor

from ..._support.tensors import subsample
from ...bank.subset import BankSubset
from ...search import Backend
from ..state import FittedState

# The radii of copies, as shares of a distance between neighbouring bank rows.
ROUNDED = 0.03  # the same input, but stored in half precision or run on another device
NEAR = 0.3  # the same input, but slightly changed, as by compressing it again
KEPT_TWIN = 0.5  # not 1, since unknowns may cluster more tightly than known rows

SEARCHED_ROWS = 2048  # where a head keeps no neighbours of its own
LOW_ONE_IN = 10  # a low distance is one that a tenth of the rows are within
LOW_DIMENSION = 4  # with fewer columns, distinct rows often come very close by chance


def searchable(fitted: FittedState, backend: Backend) -> BankSubset:
    """Return the whole bank, for the checks to search.

    A head that never searches it goes through torch, so that no screen is built just for these.
    """
    return fitted.whole_bank(backend if fitted.matcher.finds_nearest else "torch")


def nearest_distances(fitted: FittedState, backend: Backend) -> Tensor:
    """Return the distance from each of a sample of bank rows to its nearest other row."""
    found = [detector.sample_matches for detector in fitted.each_detector()]
    if fitted.matcher.finds_nearest and all(found):
        return torch.cat([matches.distance[:, 0] for matches in found if matches])
    whole = searchable(fitted, backend)
    points = fitted.bank.points(subsample(whole.index, SEARCHED_ROWS))
    return whole.nearest(points, 1).distance[:, 0]


def low_distance(fitted: FittedState, backend: Backend) -> float:
    """Return the nearest distance that a tenth of the rows are within, exact copies aside."""
    distances = nearest_distances(fitted, backend)
    positive = distances[distances > 0]
    if len(positive) == 0:
        return 0.0
    return float(positive.kthvalue(len(positive) // LOW_ONE_IN + 1).values)


def low_dimension_factor(fitted: FittedState) -> float:
    """Return how much closer a copy must be than usual, where the bank has few columns."""
    return max(1, LOW_DIMENSION / fitted.bank.rows.shape[1]) ** 2
