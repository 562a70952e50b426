"""Reading flags from a device, which waits for all its work, as seldom as possible."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from .tensors import has_values

_pending: ContextVar[tuple[Tensor, Callable[[Tensor], None]] | None] = ContextVar(
    "pending", default=None
)


@contextmanager
def checked_later(flags: Tensor, fail: Callable[[Tensor], None]) -> Iterator[None]:
    """Call `fail(flags)` if any is set: with the block's first `is_any`, or else at its end."""
    token = _pending.set((flags, fail) if has_values(flags) else None)
    try:
        yield
        check_now()
    finally:
        _pending.reset(token)


def check_now() -> None:
    """For code that cannot bear what a pending check would refuse."""
    if (pending := _pending.get()) is not None:
        _pending.set(None)
        if pending[0].any():
            pending[1](pending[0])


def is_any(flags: Tensor) -> bool:
    """Whether any is set; never on a device with no values. A pending check is read with it."""
    if not has_values(flags):
        return False
    if (pending := _pending.get()) is None:
        return bool(flags.any())
    if torch.cat([flags, pending[0]]).any():
        check_now()
        return True
    _pending.set(None)
    return False
