"""The stored rows, and how they change when rows are added or removed."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._support import hash_rows, row_blocks, to_float32, upcast
from ...data import LabelledRows, Points
from ...saving.records import Record
from ...search import Backend, Neighbours, Request, nearest, update_screen
from .growth import append
from .normalizer import Normalizer

T = TypeVar("T")

GROUP_FOLDS = 5  # where leaving out each group on its own would take too long


class Bank(Record):
    """Normalised `rows` in order of arrival, with their former `lengths` and their `labels`.

    `positions` are their places in all the data given to `fit` and `partial_fit`. Equal rows have
    equal `hashes`. If any rows came in `groups`, a row with none has a negative one of its own.
    """

    rows: Tensor
    lengths: Tensor
    labels: Tensor
    positions: Tensor
    hashes: Tensor
    groups: Tensor | None = None
    is_sharded: ClassVar[bool] = False

    @classmethod
    def build(
        cls, data: LabelledRows, index: Tensor, normalizer: Normalizer, dtype: torch.dtype
    ) -> "Bank":
        """Build a bank from the rows of `data` at `index`."""
        rows, lengths, _ = normalizer.gather(data.rows, index, dtype)
        labels = data.labels[index]
        positions = data.start + index
        hashes = hash_rows(rows)
        bank = Bank(rows=rows, lengths=lengths, labels=labels, positions=positions, hashes=hashes)
        return bank if data.groups is None else bank.replace(groups=data.groups[index])

    def __len__(self) -> int:
        return len(self.labels)

    def points(self, index: Tensor) -> Points:
        """Return the rows at `index` as queries, each of which leaves itself out."""
        is_run = len(index) > 0 and bool((index.diff() == 1).all())
        rows = self.rows.narrow(0, int(index[0]), len(index)) if is_run else self.rows[index]
        return Points(rows.float(), self.lengths[index], index)

    def select(self, which: slice | Tensor) -> "Bank":
        return Bank(**{name: field[which] for name, field in self.named_buffers()})

    def updated(self, keep: Tensor, more: "Bank") -> tuple["Bank", "BankChange"]:
        """Return a bank of the rows in the mask `keep` and then those of `more`, and the change."""
        change = BankChange(torch.where(keep, keep.cumsum(dim=0) - 1, -1), self.select(~keep))
        bank = self.select(keep) if len(change.removed) else self
        if len(more):
            if self.groups is not None or more.groups is not None:
                bank, more = bank._with_groups(), more._with_groups()
            pairs = zip(bank.named_buffers(), more.buffers(), strict=True)
            bank = Bank(**{name: _join(ours, theirs) for (name, ours), theirs in pairs})
        update_screen(self.rows, keep if len(change.removed) else None, bank.rows)
        return bank, change

    def _with_groups(self) -> "Bank":
        return self if self.groups is not None else self.replace(groups=-1 - self.positions)

    def folds(self) -> Tensor:
        """Return a fold for each row. Groups stay whole, and those of a class are dealt out."""
        assert self.groups is not None
        groups, member_of = self.groups.unique(return_inverse=True)
        label = torch.zeros_like(groups).scatter_reduce(0, member_of, self.labels, "amax")
        return (label.argsort(stable=True).argsort() % GROUP_FOLDS)[member_of]

    def by_fold(self, points: Points) -> tuple[list[tuple[Tensor, Points]], Tensor]:
        """Split `points`, which are bank rows, by their folds, so that each fold can be left out.

        Returns:
            For each fold, a mask of the bank's rows in it, and its points. Then the index that puts
            the folds' results, once concatenated, back in the order of the `points`.
        """
        folds = self.folds()
        own = folds[points.leave_out]
        parts = [
            (folds == fold, points.select(own == fold)._replace(leave_out=None))
            for fold in own.unique().tolist() or [-1]
        ]
        return parts, own.argsort(stable=True).argsort()

    def class_centres(self) -> Tensor:
        """Return the mean row of each class, in the order of the labels."""
        classes, sizes = self.labels.unique(return_counts=True)
        local = self.local()
        sums = upcast(local.rows.new_zeros(len(classes), local.rows.shape[1]))
        for block in row_blocks(len(local), sums.shape[1], sums.device):
            index = torch.searchsorted(classes, local.labels[block])
            sums.index_add_(0, index, upcast(local.rows[block]))
        return to_float32(self.gather(sums[None])[0].sum(dim=0) / sizes[:, None])

    # `ShardedBank` overrides the rest, so that callers need not know which kind they have.

    def search(
        self,
        points: Points,
        members: Tensor | None,
        k: int,
        backend: Backend,
        skip_label: Tensor | None = None,
    ) -> Neighbours:
        """Find the `k` nearest rows among `members`, or among all rows for None.

        With `skip_label` `(points,)`, each point leaves out the rows of that label.
        """
        rows = self.rows
        labels = self.labels
        leave_out = points.leave_out if skip_label is None else None
        if members is not None:
            rows = rows.index_select(0, members)
            labels = labels.index_select(0, members)
            if leave_out is not None:
                leave_out = torch.searchsorted(members, leave_out.contiguous())
        request = Request(points.rows, rows, labels, leave_out, skip_label, reused=members is None)
        distance, index = nearest(request, k, backend)
        return Neighbours(distance, index if members is None else members[index])

    def local(self) -> "Bank":
        """Return the part of the bank that this process holds."""
        return self

    def unsharded(self) -> "Bank":
        return self

    def gather(self, values: Tensor) -> tuple[Tensor, slice]:
        """Return the `values` of all processes that share the bank, and our slice of them."""
        return values, slice(None)

    def run_together(self, step: Callable[[], T]) -> T:
        """Call `step`. If it fails in one process that shares the bank, it fails in all."""
        return step()


class BankChange(NamedTuple):
    """How a bank came from an earlier one: rows were `removed`, and new ones put at the end.

    `new_index` is the present index of each earlier row, or -1 if it was removed.
    """

    new_index: Tensor
    removed: Bank

    @property
    def first_new(self) -> int:
        return len(self.new_index) - len(self.removed)


def _join(ours: Tensor, theirs: Tensor) -> Tensor:
    return append(ours, theirs) if ours.ndim == 2 else torch.cat([ours, theirs])
