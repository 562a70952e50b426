"""Saying that a name is deprecated."""

import warnings
from dataclasses import is_dataclass
from typing import Any

from .._support import users_stacklevel


def deprecated(name: str, instead: str) -> None:
    """Warn at the user's line that `name` is deprecated, and say what to do `instead`."""
    message = f"{name} is deprecated; {instead}"
    warnings.warn(message, DeprecationWarning, stacklevel=users_stacklevel())


def warn_of_as_viewed(preprocessing: Any) -> None:
    """Warn if a user's own function says by an attribute how files are decoded for it."""
    if hasattr(preprocessing, "as_viewed") and not is_dataclass(preprocessing):
        instead = "use evt.Preprocessing(..., as_viewed=False), or an ImageFolder"
        deprecated("as_viewed on a preprocessing function", instead)
