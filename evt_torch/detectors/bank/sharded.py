"""A bank that is spread over the ranks of `torch.distributed`.

Only the rows are spread. Every rank holds all labels and statistics, and runs every step of `fit`.
"""

from collections.abc import Callable
from typing import ClassVar, TypeVar, cast

import torch
from torch import Tensor

from ..._support import row_blocks
from ...data import (
    Data,
    LabelledRows,
    Points,
    RowSource,
    all_gather,
    all_gather_rows,
    all_sum,
    fail_together,
    is_distributed,
    rank_and_size,
    read_rows,
)
from ...search import Backend, Neighbours, Request, sharded
from .base import Bank
from .growth import allocate
from .normalizer import Normalizer

T = TypeVar("T")


class ShardedBank(Bank):
    """One rank's part of a bank.

    Attributes:
        rows: Those of the whole bank from `start` on. The other tensors are whole.
        start: The index of the first of them.
        owner: The rank that holds these rows, and the number of ranks.
    """

    start: int
    owner: list[int]
    is_sharded: ClassVar[bool] = True

    @classmethod
    def build(
        cls, data: LabelledRows, index: Tensor, normalizer: Normalizer, dtype: torch.dtype
    ) -> Bank:
        """Build this rank's shard from `read_sharded_rows`. `index` counts all ranks' rows."""
        source = cast(ShardedRows, data.rows)
        start = source.start
        stop = start + len(source.local)
        mine = LabelledRows(source.local, data.labels[start:stop], data.has_labels, start)
        index = index[(index >= start) & (index < stop)] - start
        local = fail_together(lambda: Bank.build(mine, index, normalizer, dtype))

        whole = {}
        for name, values in local.named_buffers():
            if name != "rows":
                whole[name], my_slice = all_gather_rows(values)
        return cls(rows=local.rows, **whole, start=my_slice.start, owner=list(rank_and_size()))

    def points(self, index: Tensor) -> Points:
        rows = _take_across_ranks(self.rows.__getitem__, index - self.start, len(self.rows))
        return Points(rows.float(), self.lengths[index], index)

    def search(
        self,
        points: Points,
        members: Tensor | None,
        k: int,
        backend: Backend,
        skip_label: Tensor | None = None,
    ) -> Neighbours:
        """Search every shard for the same points. All ranks have to call this together."""
        assert skip_label is None, "only EVM skips labels, and it refuses a sharded bank"
        if list(rank_and_size()) != self.owner:
            raise RuntimeError(
                f"this is shard {self.owner[0]} of {self.owner[1]}, which cannot score alone; "
                "call head.unshard() on all ranks before saving the head or ending the group"
            )
        rows = self.rows
        index = self.start + torch.arange(len(self.rows), device=self.rows.device)
        if members is not None:
            index = index[torch.isin(index, members)]
            rows = rows[index - self.start]
        local = Request(points.rows, rows, self.labels[index], reused=members is None)
        return sharded.nearest(local, index, self.labels, points.leave_out, k, backend)

    def local(self) -> Bank:
        mine = slice(self.start, self.start + len(self.rows))
        fields = {name: x[mine] for name, x in self.named_buffers() if name != "rows"}
        return Bank(rows=self.rows, **fields)

    def unsharded(self) -> Bank:
        rows = allocate(len(self), self.rows.shape[1], self.rows.dtype, self.rows.device)
        index = torch.arange(len(self), device=rows.device)
        for block in row_blocks(len(rows), rows.shape[1], rows.device):
            rows[block] = self.points(index[block]).rows
        return Bank(**dict(self.named_buffers()) | {"rows": rows})

    def gather(self, values: Tensor) -> tuple[Tensor, slice]:
        return all_gather_rows(values)

    def run_together(self, step: Callable[[], T]) -> T:
        return fail_together(step)


class ShardedRows(RowSource):
    """The rows of all ranks, one rank after another. All ranks have to `take` the same rows."""

    def __init__(self, local: RowSource) -> None:
        sizes, widths = zip(*all_gather((len(local), local.width)), strict=True)
        if len(set(widths)) > 1:
            raise ValueError(f"the ranks' embeddings have {widths} dimensions; use one network")
        self.local = local
        self.device = local.device
        self._rows = local._rows
        self.start = sum(sizes[: rank_and_size()[0]])
        self._size = sum(sizes)

    def __len__(self) -> int:
        return self._size

    def take(self, index: Tensor) -> Tensor:
        return _take_across_ranks(self.local.take, index - self.start, len(self.local))


def read_sharded_rows(data: Data, labels: Data | None, device: torch.device) -> LabelledRows:
    """Read this rank's data as `read_rows` does, and join it to that of the other ranks."""
    if not is_distributed():
        raise RuntimeError(
            "sharded=True needs torch.distributed; start the program with torchrun, "
            "and call torch.distributed.init_process_group first"
        )
    local = fail_together(lambda: read_rows(data, labels, device))
    return LabelledRows(ShardedRows(local.rows), all_gather_rows(local.labels)[0], local.has_labels)


def _take_across_ranks(take: Callable[[Tensor], Tensor], index: Tensor, n_local: int) -> Tensor:
    """Return the rows at `index`. Each rank fills in those that fall among its own `n_local`."""
    is_local = (index >= 0) & (index < n_local)
    local = take(index[is_local])
    rows = local.new_zeros(len(index), local.shape[1], dtype=torch.float64)
    rows[is_local] = local.double()
    return all_sum(rows).to(local.dtype)
