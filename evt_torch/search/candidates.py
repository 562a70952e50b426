"""What a backend provides."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from torch import Tensor


class Candidates(NamedTuple):
    """The bank rows that look nearest by ‖a‖² + ‖b‖² - 2a·b, both `(queries, count)`.

    The dtype of `squared` states the precision of the product. An index of -1 means that the
    backend found nothing for that place.
    """

    squared: Tensor
    row: Tensor


Proposer: TypeAlias = Callable[[Tensor, Tensor, int], Candidates]
"""`propose(queries, bank, count)`, for float32 inputs and a count below the bank's size."""
