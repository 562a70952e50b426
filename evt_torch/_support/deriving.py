"""Computing once what follows from a fit alone, without adding it to what is saved."""

import weakref
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from .tracing import is_exporting, is_float32_only

P = ParamSpec("P")
T = TypeVar("T")


class _Kept(NamedTuple):
    """A `result`, the `versions` of its tensors, and on CUDA the event at which it is `done`."""

    result: Any
    versions: list[int]
    others: tuple[Any, ...]  # held, so that no new object can get one of their ids
    done: Any


def derived(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the results of `function` for as long as its first argument lives.

    The arguments are tensors, or objects that never change. A tensor that is written to gives a new
    result. The result must not be changed, and must not hold the first argument or a view of it.
    """
    by_owner: dict[int, dict[tuple[Any, ...], _Kept]] = {}
    call: Any = function

    @wraps(function)
    def with_kept_results(owner: Any, *others: Any) -> Any:
        # A traced call may change nothing, and one for ONNX computes in another precision.
        if torch.compiler.is_compiling() or is_exporting() or is_float32_only():
            return call(owner, *others)
        if id(owner) not in by_owner:
            by_owner[id(owner)] = {}
            weakref.finalize(owner, by_owner.pop, id(owner), None)
        results = by_owner[id(owner)]
        key = tuple([id(x) if isinstance(x, Tensor) else x for x in others])
        versions = [version_of(x) for x in (owner, *others) if isinstance(x, Tensor)]

        kept = results.get(key)
        if kept is None or kept.versions != versions:
            with torch.inference_mode(False):
                result = call(owner, *others)
            results[key] = _Kept(result, versions, others, _event_after(owner))
            return result
        # Another thread's stream may still be computing it.
        return kept.result if kept.done is None or kept.done.query() else call(owner, *others)

    return with_kept_results  # type: ignore[return-value]


def version_of(x: Tensor) -> int:
    """Return a number that changes when `x` is written to."""
    return 0 if x.is_inference() else x._version


def _event_after(owner: Any) -> Any:
    """Return an event behind the work that has been queued on the GPU of a tensor, if any."""
    if not (isinstance(owner, Tensor) and owner.is_cuda and torch.cuda.is_initialized()):
        return None
    return torch.cuda.current_stream(owner.device).record_event()
