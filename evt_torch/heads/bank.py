"""The known samples that a head keeps."""

from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .record import Record


class Bank(Record):
    """Normalised float32 `rows`, sorted by label so that each class is one slice.

    `source` is each row's position in the data that `fit` was given.
    """

    rows: Tensor
    labels: Tensor
    source: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def class_spans(self) -> list[slice]:
        sizes = self.labels.unique_consecutive(return_counts=True)[1].tolist()
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def occurrences(self) -> Tensor:
        """How often each row stands in the bank."""
        return _occurrences(self.rows)

    def distinct(self) -> "Bank":
        """The bank with one of each set of equal rows: the first with the set's commonest label."""
        unique, group = self.rows.unique(dim=0, return_inverse=True)
        votes = _occurrences(torch.stack([group, self.labels], dim=1))
        merit = votes * (self.source.max() + 1) - self.source
        keep = merit == merit.new_zeros(len(unique)).scatter_reduce(0, group, merit, "amax")[group]
        return Bank(rows=self.rows[keep], labels=self.labels[keep], source=self.source[keep])


def _occurrences(rows: Tensor) -> Tensor:
    _, group, counts = rows.unique(dim=0, return_inverse=True, return_counts=True)
    return counts[group]
