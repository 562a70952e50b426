"""The k-NN vote by which a class from `partial_fit` can overrule a network that never had it.

The nearest bank rows vote: as many as the square root of the median class size, up to a limit. If
no new class wins, the logits decide.
"""

import math

import torch
from torch import Tensor

from .._support import is_among
from ..data import Points
from ..saving.records import Record
from ..search import Backend
from .bank import Bank

MAX_VOTERS = 20  # more would reach beyond a small new class
# The network never learnt to cluster a new class, so few of its rows are nearest to its samples.
NEW_CLASS_WEIGHT = 2


class NewClassVote(Record):
    """The `k` nearest bank rows vote, each with 1 / the size of its class as `weight`."""

    k: int
    weight: Tensor

    @classmethod
    def fit(cls, bank: Bank) -> "NewClassVote":
        _, index, sizes = bank.labels.unique(return_inverse=True, return_counts=True)
        k = min(MAX_VOTERS, math.isqrt(int(sizes.median())))
        return cls(k=k, weight=1 / sizes[index].float())

    def forward(
        self, points: Points, bank: Bank, new_classes: list[int], old_weight: int, backend: Backend
    ) -> Tensor:
        """Return the winning label of each point if it is among the `new_classes`, and else -1."""
        rows = bank.search(points, None, self.k, backend).row
        labels = bank.labels[rows]
        is_new = is_among(labels, new_classes)
        factor = torch.where(is_new, NEW_CLASS_WEIGHT, old_weight)
        weight = self.weight[rows] * factor
        votes = ((labels[:, :, None] == labels[:, None, :]) * weight[:, None, :]).sum(dim=2)
        return labels.where(is_new, -1).gather(1, votes.argmax(dim=1, keepdim=True))[:, 0]
