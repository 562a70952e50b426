"""What changes under `torch.export` and `torch.compile`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.utils import _pytree

T = TypeVar("T")

_float32_threads: list[int] = []


@contextmanager
def float32_only() -> Iterator[None]:
    """Let this thread compute in float32 where it would use float64, which many runtimes lack."""
    _float32_threads.append(threading.get_ident())
    try:
        yield
    finally:
        _float32_threads.remove(threading.get_ident())


def is_float32_only() -> bool:
    return len(_float32_threads) > 0 and threading.get_ident() in _float32_threads


def exportable(result: type[T]) -> type[T]:
    """Register a named tuple for `torch.export.save`, which has no public way to do so."""
    _pytree._register_namedtuple(result, serialized_type_name=f"evt_torch.{result.__name__}")  # type: ignore
    return result


def is_exporting() -> bool:
    """Return whether torch is exporting, when code may not branch on values or loop over rows."""
    # `torch.compiler.is_exporting()` is true under `torch.compile` too in many versions.
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    if flag is not None:
        return flag
    # Before 2.7, torch cannot tell the two apart, so a compiled head takes the export's path.
    return getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)()


def call_eagerly(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` outside any compiled graph. A decorator would import the compiler."""
    if torch.compiler.is_compiling() and not is_exporting():
        function = torch.compiler.disable(function)
    return function(*arguments)
