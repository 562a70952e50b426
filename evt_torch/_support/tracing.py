"""What changes under `torch.export` and `torch.compile`."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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
    """Return whether torch is exporting, perhaps for a runtime that lacks some operations."""
    # `torch.compiler.is_exporting()` is true under `torch.compile` too in many versions.
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    if flag is not None:
        return flag
    # Before 2.7, torch cannot tell the two apart, so a compiled head takes the export's path.
    return getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)()


def is_one_graph() -> bool:
    """Return whether this call becomes one graph, by export or by `torch.compile(fullgraph=True)`.

    Its code may then neither branch on values nor raise an error about them.
    """
    return is_exporting() or (torch.compiler.is_dynamo_compiling() and _is_fullgraph())


def at_compile_time(function: Callable[..., T]) -> Callable[..., T]:
    """Let the compiler call `function` once, and keep its result. torch's own would import it."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@at_compile_time
def _is_fullgraph() -> bool:
    """Return the compiler's `fullgraph`, which it shows in no public way."""
    with suppress(AttributeError, KeyError):
        translator = sys.modules["torch._dynamo.symbolic_convert"].InstructionTranslator
        return bool(translator.current_tx().one_graph)
    return False


def call_eagerly(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` outside a compiled graph, if that may have breaks.

    A decorator would import the compiler.
    """
    if torch.compiler.is_compiling() and not is_one_graph():
        function = torch.compiler.disable(function)
    return function(*arguments)
