"""Searching a part of the bank, and updating the results when the bank changes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._support import Wide
from ...data import Points
from ...saving.records import Record
from ...search import Backend, RangeTile, Request, range_search
from .base import Bank, BankChange


class Matches(Record):
    """Each point's ascending `distance` `(points, k)`, and the bank `row` of its best match."""

    distance: Wide
    row: Tensor

    @classmethod
    def concatenate(cls, parts: Sequence["Matches"]) -> "Matches":
        distances = [part.distance for part in parts]
        rows = [part.row for part in parts]
        return cls(distance=torch.cat(distances), row=torch.cat(rows))

    def select(self, which: slice | Tensor) -> "Matches":
        return Matches(distance=self.distance[which], row=self.row[which])


@dataclass
class BankSubset:
    """The bank rows at the ascending indices `members`, or all of them for None."""

    bank: Bank
    members: Tensor | None
    backend: Backend

    def __len__(self) -> int:
        return len(self.bank if self.members is None else self.members)

    @property
    def index(self) -> Tensor:
        if self.members is None:
            return torch.arange(len(self), device=self.bank.rows.device)
        return self.members

    def take(self, values: Tensor) -> Tensor:
        """Return the members' entries of `values`, which has one for each bank row."""
        return values if self.members is None else values.index_select(0, self.members)

    def nearest(self, points: Points, k: int, skip_label: Tensor | None = None) -> Matches:
        """Find the `k` nearest members, other than a point's own row or its `skip_label`."""
        distance, row = self.bank.search(points, self.members, k, self.backend, skip_label)
        return Matches(distance=distance, row=row[:, 0])

    def nearest_in_other_groups(self, points: Points, k: int) -> Matches:
        """Do what `nearest` does, but let a bank row leave out its whole group, if it has one."""
        groups = self.bank.groups
        if groups is None or points.leave_out is None:
            return self.nearest(points, k)
        by_group = BankSubset(self.bank.replace(labels=groups), self.members, self.backend)
        return by_group.nearest(points, k, skip_label=groups[points.leave_out])

    def update_nearest(
        self, old: Matches, change: BankChange, points: Points, skip_label: Tensor | None = None
    ) -> Matches:
        """Return what `nearest` gives after `change`, at a cost of changed rows x points."""
        k = old.distance.shape[1]
        new = self.index[self.index >= change.first_new]
        is_mostly_new = 2 * len(new) > len(self)
        if is_mostly_new:
            return self.nearest(points, k, skip_label)
        distance = old.distance.clone()
        row = change.new_index[old.row]

        def in_range(rows: Tensor, labels: Tensor) -> Iterator[RangeTile]:
            request = Request(points.rows, rows, labels, skip_label=skip_label)
            return range_search(request, old.distance[:, -1])

        # New rows are merged in. A point that lost a neighbour is searched again.
        for hit, tile, to_new in in_range(self.bank.rows[new], self.bank.labels[new]):
            closest, column = to_new.min(dim=1)
            row[hit] = new[tile][column].where(closest < distance[hit, 0], row[hit])
            distance[hit] = torch.cat([distance[hit], to_new], 1).topk(k, largest=False).values
        lost = torch.zeros_like(row, dtype=torch.bool)
        for hit, _, _ in in_range(change.removed.rows, change.removed.labels):
            lost[hit] = True
        if lost.any():
            skip_label = None if skip_label is None else skip_label[lost]
            again = self.nearest(points.select(lost), k, skip_label)
            distance[lost], row[lost] = again.distance, again.row
        return Matches(distance=distance, row=row)
