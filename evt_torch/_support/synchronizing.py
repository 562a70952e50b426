"""Reading flags from a device, which waits for all its work, as seldom as possible."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from .contexts import setting
from .tensors import has_values

_pending: ContextVar[tuple[Tensor, Callable[[Tensor], None]] | None] = ContextVar(
    "pending", default=None
)


@contextmanager
def checked_later(flags: Tensor, fail: Callable[[Tensor], None]) -> Iterator[None]:
    """Call `fail(flags)` if any is set: with the block's first `is_any`, or else at its end."""
    with setting(_pending, (flags, fail) if has_values(flags) else None):
        yield
        check_now()


def check_now() -> None:
    """Run any pending check at once, before code that cannot bear what it would refuse."""
    pending = _pending.get()
    if pending is None:
        return
    _pending.set(None)
    flags, fail = pending
    if flags.any():
        fail(flags)


def is_any(flags: Tensor) -> bool:
    """Return whether any flag is set, and settle a pending check in the same read.

    On a device with no values the answer is False.
    """
    if not has_values(flags):
        return False
    pending = _pending.get()
    if pending is None:
        return bool(flags.any())
    pending_flags, _ = pending
    if torch.cat([flags, pending_flags]).any():
        check_now()
        return True
    _pending.set(None)
    return False
