"""Bank rows that are exactly equal, as in tables of counts or categories."""

import torch
from torch import Tensor

from ...bank.base import Bank
from ...bank.subset import Matches

MOST_COPIES = 0.1  # a smaller share of zero distances hardly moves their mean and deviation
FEWEST_DISTINCT = 3  # for a mean, a deviation and a tail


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
