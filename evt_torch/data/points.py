"""Embeddings in the normalised space of a bank."""

from typing import NamedTuple

from torch import Tensor


class Points(NamedTuple):
    """Normalised `rows`, their `lengths` before "l2", and for bank rows their own index."""

    rows: Tensor
    lengths: Tensor
    leave_out: Tensor | None = None

    def select(self, which: slice | Tensor) -> "Points":
        leave_out = None if self.leave_out is None else self.leave_out[which]
        return Points(self.rows[which], self.lengths[which], leave_out)
