"""Leaving modules and other objects as they were when a call fails."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

_REGISTRIES = ("_modules", "_buffers", "_parameters")


@contextmanager
def rollback_on_error(*modules: object) -> Iterator[None]:
    """Undo assignments to `modules` if the block fails. Tensors edited in place are not covered."""
    saved = [
        (m, type(m), {name: copy(v) if name in _REGISTRIES else v for name, v in vars(m).items()})
        for m in modules
    ]
    try:
        yield
    except BaseException:
        for module, kind, attributes in saved:
            module.__class__ = kind
            vars(module).clear()
            vars(module).update(attributes)
        raise
