"""Warnings that point at the user's line, however deep in the package they arise."""

import sys
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_NOT_THE_USERS = ("evt_torch.", "torch.", "contextlib")  # modules
_muted: ContextVar[str | None] = ContextVar("evt_torch_muted", default=None)


class DataWarning(UserWarning):
    """The data given to a head looks wrong. The message names the cause and the remedy."""


def warn_of(findings: dict[str, str], known: Container[str] = ()) -> None:
    """Give a `DataWarning` for each finding whose key is not `known` yet."""
    for key, message in findings.items():
        if key not in known and key != _muted.get():
            warn(message, DataWarning)


@contextmanager
def muted(key: str | None) -> Iterator[None]:
    """Give no warning of the finding `key` within this block, as its remedy is about to follow."""
    token = _muted.set(key)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line on the stack that lies outside this package and torch."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
