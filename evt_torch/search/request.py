"""What a search is asked, what a backend proposes, and what the search answers."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._support import upcast

EXTRA_ROUNDINGS = 8  # in the roots, squares and sums around a product's own, with some to spare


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
        """Return the request for some of the queries."""
        if isinstance(which, slice) and (which.start, which.stop) == (0, len(self.queries)):
            return self
        leave_out = None if self.leave_out is None else self.leave_out[which]
        skip_label = None if self.skip_label is None else self.skip_label[which]
        return self._replace(
            queries=self.queries[which], leave_out=leave_out, skip_label=skip_label
        )

    def skipped(self, rows: slice | Tensor) -> Tensor | None:
        """Return a mask of the bank's `rows` that have each query's label to skip, if any."""
        if self.labels is None or self.skip_label is None:
            return None
        return self.labels[rows] == self.skip_label[:, None]


class Neighbours(NamedTuple):
    """Ascending Euclidean distances and their bank rows, both `(queries, k)`."""

    distance: Tensor
    row: Tensor


class Candidates(NamedTuple):
    """The bank rows that seem nearest by ‖a‖² + ‖b‖² - 2a·b, both `(queries, count)`.

    The product has the precision of `squared`, but for any `input_rounding` of its factors. An
    index of -1 means that the backend found nothing for that place.
    """

    squared: Tensor
    row: Tensor
    input_rounding: float = 0.0


Proposer: TypeAlias = Callable[[Request, int], Candidates]
"""`propose(request, count)`, for a count below the bank's size. It may ignore `leave_out`."""


def computed_bound(
    queries: Tensor, radius: Tensor, dtype: torch.dtype, input_rounding: float = 0.0
) -> Tensor:
    """Return the largest squared distance that a `dtype` product can give within `radius`."""
    length = upcast(torch.linalg.vector_norm(queries.to(dtype), dim=1))
    error = product_error(length, length + radius, queries.shape[1], dtype, input_rounding)
    return error.addcmul_(radius, radius)


def product_error(
    a: Tensor, b: Tensor, columns: int, dtype: torch.dtype, input_rounding: float
) -> Tensor:
    """Return a bound on the error of ‖a‖² + ‖b‖² - 2a·b, from the computed lengths `a` and `b`."""
    precision = torch.finfo(dtype)
    terms = columns + EXTRA_ROUNDINGS
    size = (a + b).square()
    # Factors that are off by u put 2a·b off by (4u + 2u²) ‖a‖ ‖b‖, and 4 ‖a‖ ‖b‖ ≤ size.
    relative = terms * precision.eps / 2 + input_rounding * (1 + input_rounding)
    error = relative * (1 + terms * precision.eps) ** 2 * size + terms * precision.tiny
    may_overflow = size > precision.max / 4
    return error.masked_fill_(may_overflow, torch.inf)
