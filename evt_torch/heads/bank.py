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
        _, group, counts = self.rows.unique(dim=0, return_inverse=True, return_counts=True)
        return counts[group]

    def distinct(self) -> "Bank":
        """The bank with only the first of each set of equal rows."""
        unique, group = self.rows.unique(dim=0, return_inverse=True)
        position = torch.arange(len(self), device=group.device)
        first = position.new_full((len(unique),), len(self))
        keep = first.scatter_reduce(0, group, position, "amin").sort().values
        return Bank(rows=self.rows[keep], labels=self.labels[keep], source=self.source[keep])
