"""What a search is asked, what a backend proposes, and what the search answers."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._support.tensors import upcast


class Request(NamedTuple):
    """Float32 `queries` `(q, p)`, and the `bank` `(n, p)` to search.

    Attributes:
        labels: `(n,)`. Of rows at equal distance the lowest label wins, and then the first row.
        leave_out: `(q,)`, a row that each query leaves out. Its copies remain, at distance 0.
        skip_label: `(q,)`, a label whose rows each query leaves out.
        reused: Whether this very `bank` will be searched again, so that preparing it can pay.
    """

    queries: Tensor
    bank: Tensor
    labels: Tensor | None = None
    leave_out: Tensor | None = None
    skip_label: Tensor | None = None
    reused: bool = False

    def select(self, which: slice | Tensor) -> "Request":
        row, label = (None if x is None else x[which] for x in (self.leave_out, self.skip_label))
        return self._replace(queries=self.queries[which], leave_out=row, skip_label=label)

    def skipped(self, rows: slice | Tensor) -> Tensor | None:
        """Which of the bank's `rows`, shared or one set per query, have the label to skip."""
        if self.labels is None or self.skip_label is None:
            return None
        return self.labels[rows] == self.skip_label[:, None]


class Neighbours(NamedTuple):
    """Ascending Euclidean distances and their bank rows, both `(queries, k)`."""

    distance: Tensor
    row: Tensor


class Candidates(NamedTuple):
    """The bank rows that seem nearest by ‖a‖² + ‖b‖² - 2a·b, both `(queries, count)`.

    The dtype of `squared` states the precision of the product. An index of -1 means that the
    backend found nothing for that place.
    """

    squared: Tensor
    row: Tensor


Proposer: TypeAlias = Callable[[Request, int], Candidates]
"""`propose(request, count)`, for a count below the bank's size. It may ignore `leave_out`."""


def computed_bound(queries: Tensor, radius: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest squared distance that a `dtype` product can give for a row within `radius`.

    Such a row b has ‖b‖ ≤ ‖q‖ + reach, which bounds the rounding error.
    """
    precision = torch.finfo(dtype)
    terms = queries.shape[1] + 8
    length = upcast(torch.linalg.vector_norm(queries.to(dtype), dim=1))
    length = length * (1 + terms * precision.eps)
    size = (2 * length + radius).square()
    error = terms * (precision.eps / 2 * size + precision.tiny)
    return torch.where(size < precision.max / 2, radius.square() + error, torch.inf)
