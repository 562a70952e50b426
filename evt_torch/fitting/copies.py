"""What counts as a copy of a row.

A row is a *copy* of another if it lies within some radius of it. Copies make known rows seem closer
together than new inputs will be, so that too many of those are rejected. The radius is never
absolute, but is measured against how close distinct bank rows come:

    where                                    radius            what is done       module
    the bank                                 0                 they count once    this one
    the bank, as views or video frames       found from a gap  they are removed   near_duplicates
    calibration rows, against the bank       ROUNDED or NEAR   they are left out  calibration.leaks
    the same, where `partial_fit` added them ROUNDED           scored without it  calibration.leaks
    `adapt`'s examples, against calibration  ROUNDED           they are dropped   adaptation.copies
    `adapt`'s traffic, against calibration   ROUNDED           a warning if many  adaptation.copies
    rows for `adapt`, among themselves       SAME_INPUT        they count once    adaptation.copies
"""

import torch
from torch import Tensor

from .._support.tensors import subsample
from ..bank.base import Bank
from ..bank.subset import BankSubset, Matches
from ..search import Backend
from .state import FittedState

# The radii of copies, as shares of a distance between neighbouring bank rows.
ROUNDED = 0.03  # the same input, but stored in half precision or run on another device
NEAR = 0.3  # the same input, but slightly changed, as by compressing it again
SAME_INPUT = 0.5  # not 1, since unknowns may cluster more tightly than known rows

SEARCHED_ROWS = 2048  # where a head keeps no neighbours of its own
LOW_ONE_IN = 10  # a low distance is one that a tenth of the rows are within
LOW_DIMENSION = 4  # with fewer columns, distinct rows often come very close by chance


MOST_COPIES = 0.1  # a smaller share of zero distances hardly moves their mean and deviation
FEWEST_DISTINCT = 3  # for a mean, a deviation and a tail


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


def count_occurrences(values: Tensor) -> Tensor:
    """Return for each value how often it occurs, itself included."""
    _, group, counts = values.unique(return_inverse=True, return_counts=True)
    return counts[group]


def distinct_rows(bank: Bank) -> Tensor:
    """Return one index for each set of equal rows: the first with the set's commonest label."""
    hashes, group = bank.hashes.unique(return_inverse=True)
    _, label_index = bank.labels.unique(return_inverse=True)
    votes = count_occurrences(label_index * len(hashes) + group)
    priority = votes * len(bank) - torch.arange(len(bank), device=votes.device)
    best = priority.new_zeros(len(hashes)).scatter_reduce(0, group, priority, "amax")
    return (priority == best[group]).nonzero()[:, 0]


def without_many_copies(rows: Tensor, matches: Matches) -> tuple[Tensor, Matches]:
    """Drop the bank `rows` whose leave-one-out match is a copy, if there are many of them."""
    is_distinct = matches.distance[:, 0] > 0
    has_many_copies = is_distinct.float().mean() < 1 - MOST_COPIES
    if has_many_copies and is_distinct.sum() >= FEWEST_DISTINCT:
        return rows[is_distinct], matches.select(is_distinct)
    return rows, matches
