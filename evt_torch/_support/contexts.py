"""Changes that last for one block, or that are undone if it fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from typing import TypeVar

T = TypeVar("T")

_REGISTRIES = ("_modules", "_buffers", "_parameters")


@contextmanager
def rollback_on_error(*modules: object) -> Iterator[None]:
    """Undo assignments to `modules` if the block fails. Tensors edited in place are not covered."""
    saved = [(module, type(module), _attributes(module)) for module in modules]
    try:
        yield
    except BaseException:
        for module, kind, attributes in saved:
            module.__class__ = kind  # the default head may have changed it
            vars(module).clear()
            vars(module).update(attributes)
        raise


def _attributes(module: object) -> dict[str, object]:
    """Return the attributes of `module`, with copies of the dicts that torch assigns into."""
    attributes = dict(vars(module))
    for name in attributes.keys() & _REGISTRIES:
        attributes[name] = copy(attributes[name])
    return attributes


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give `variable` this value within the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
