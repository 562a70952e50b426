"""Warnings as data: a kind and its facts. `messages.py` has the English for each kind.

A check returns what `make_warning` gives, so that its caller can save, drop or issue it.
"""

import sys
import warnings
from collections.abc import Container, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from types import FrameType, MappingProxyType
from typing import Any

from .contexts import setting
from .messages import DATA_WARNINGS, SAVED_KEYS, in_english
from .tracing import is_one_graph

_NOT_THE_USERS = ("evt_torch.", "torch.", "contextlib")  # modules
_muted: ContextVar[str | None] = ContextVar("evt_torch_muted", default=None)


class OpenSetWarning(UserWarning):
    """Every warning of this package is one of these. Its message names the cause and the remedy.

    Attributes:
        kind: What it is about, such as "leak". Test this and not the message, as the wording may
            change.
        facts: The values that the message was made from, by name.
    """

    kind: str = ""
    facts: Mapping[str, Any] = MappingProxyType({})

    @property
    def key(self) -> str:
        """The name under which a head saves it. A later warning with the same key replaces it."""
        return SAVED_KEYS[self.kind].format(**self.facts) if self.kind in SAVED_KEYS else self.kind


class DataWarning(OpenSetWarning):
    """The data given to a head looks wrong, so the head's results may be wrong too."""


def make_warning(kind: str, **facts: Any) -> OpenSetWarning:
    """Return the warning of this `kind`, without issuing it."""
    category = DataWarning if kind in DATA_WARNINGS else OpenSetWarning
    warning = category(in_english(kind, facts))
    warning.kind = kind
    warning.facts = facts
    return warning


def warn(kind: str, **facts: Any) -> None:
    """Issue the warning of this `kind`."""
    warn_of([make_warning(kind, **facts)])


def warn_of(found: Iterable[OpenSetWarning], known: Container[str] = ()) -> None:
    """Issue the warnings whose keys are not `known` yet, at the user's line on the stack."""
    for warning in found:
        if warning.key not in known and warning.kind != _muted.get():
            warnings.warn(warning, stacklevel=users_stacklevel())


def users_stacklevel() -> int:
    """Return the `stacklevel` by which the calling function points to the user's own line."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level = level + 1
    return level


def with_warnings(
    saved: dict[str, str] | None, found: Iterable[OpenSetWarning]
) -> dict[str, str] | None:
    """Return the messages that a head has `saved` by their keys, with those `found` added."""
    return (saved or {}) | {warning.key: str(warning) for warning in found} or None


def muted(kind: str | None) -> AbstractContextManager[None]:
    """Issue no warning of this `kind` within the block, where it does not apply."""
    return nullcontext() if is_one_graph() else setting(_muted, kind)
