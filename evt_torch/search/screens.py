"""The cache of screens: byte codes of a bank that speed up its search, and are never saved."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._support import check_now, version_of, warn
from .request import Neighbours, Request

if TYPE_CHECKING:
    from .screened import Screen

FEWEST_ROWS = 2048  # the plain product of fewer is too quick to beat
FEWEST_VALUES = 2**20  # below this, loading the compiler costs more than it saves
RANKING_COLUMNS = 32  # the plain search takes at least as long to rank a row as to multiply so many
ROWS_PER_NEIGHBOUR = 32  # with fewer, the neighbours themselves are much of the bank

_screens = WeakIdKeyDictionary()  # from a bank to its version and its screen, or None
_building = threading.Lock()
_has_failed = False


def search_screened(
    request: Request, k: int, plain: Callable[[Request, int], Neighbours]
) -> Neighbours | None:
    """Search as `Screen.search` does. Return None if that would not pay, or does not work here."""
    if _has_failed or not _may_pay(request, k):
        return None
    check_now()  # the kernels take finite rows only
    with _giving_up_on_error():
        screen = screen_for(request, k, plain)
        if screen is not None:
            return screen.search(request, k)
    return None


def screen_for(
    request: Request, k: int, plain: Callable[[Request, int], Neighbours]
) -> "Screen | None":
    """Return the screen of the request's bank, built on first use, or None if it would not pay."""
    bank = request.bank
    with _building:
        version, screen = _screens.get(bank, (None, None))
        if version != version_of(bank):
            screened = _screened()
            with torch.device("cpu"):
                screen = screened.build(bank, k, plain) if screened else None
            _screens[bank] = version_of(bank), screen
    return screen


def _may_pay(request: Request, k: int) -> bool:
    bank = request.bank
    values = bank.numel() + RANKING_COLUMNS * len(bank)
    is_large = values >= FEWEST_VALUES and len(bank) >= FEWEST_ROWS
    is_large &= len(bank) >= ROWS_PER_NEIGHBOUR * k
    return is_large and request.reused and bank.is_cpu and request.skip_label is None


def update_screen(old: Tensor, keep: Tensor | None, new: Tensor) -> None:
    """Derive the screen of `new`, which is `old[keep]` and more rows, from that of `old`."""
    version, screen = _screens.get(old, (None, None))
    # A bank that has doubled deserves a new look at its data.
    if screen is not None and version == version_of(old) and len(new) < 2 * screen.fitted_size:
        kept = len(old) if keep is None else int(keep.sum())
        with _giving_up_on_error():
            _screens[new] = version_of(new), screen.updated(keep, new[kept:])


@contextmanager
def _giving_up_on_error() -> Iterator[None]:
    """Leave all further searches to the plain product if this block fails. It is as exact."""
    global _has_failed
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a broken Numba, or a cache of it, raises all kinds
        _has_failed = True
        reason = str(error).strip().partition("\n")[0]
        warn("numba_failed", error=f"{type(error).__name__}: {reason}")


@cache
def _screened() -> ModuleType | None:
    """Return the screened search, or None if Numba has been told not to compile."""
    if import_module("numba").config.DISABLE_JIT:
        return None
    return import_module(".screened", __package__)


def _release_in_child() -> None:
    global _building
    _building = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)
