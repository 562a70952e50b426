"""A stand-in for a GPU, which counts what a real one would be asked to do.

Its tensors are plain ones whose storage has a mark. They say that they are on `cuda:0`, and refuse
to be mixed with CPU tensors or read by NumPy. In deterministic mode they refuse what CUDA does.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import dlpack
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cuda:0")
_PROPERTIES = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
_MAY_MIX = {"copy_", "to", "_has_compatible_shallow_copy_type", "__set__"}
_INDEXING = {"__getitem__", "__setitem__"}
_READS = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "_unique2", "bincount"}
_PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "mv"}


def _is_on_gpu(x: Tensor) -> bool:
    with torch._C.DisableTorchFunction():
        return x.layout == torch.strided and hasattr(x.untyped_storage(), "is_simulated")


def _marked(x: Tensor) -> Tensor:
    """Put `x` on the GPU, with all its views."""
    if x.layout == torch.strided:
        x.untyped_storage().is_simulated = True  # type: ignore[attr-defined]
    return x


class SimulatedGpu(TorchFunctionMode):
    """Inside it, `DEVICE` can be used. `reads` counts the copies to the host."""

    reads = 0

    def __enter__(self) -> "SimulatedGpu":
        # DLPack goes past the mode, and would lose the device.
        self._patch = mock.patch.multiple(dlpack, to_dlpack=torch.clone, from_dlpack=lambda x: x)
        self._patch.start()
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        self._patch.stop()
        super().__exit__(*details)

    def __torch_function__(
        self, func: Any, _: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name = func.__name__
        kwargs = dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        on_gpu = any(map(_is_on_gpu, tensors))
        if name == "__get__" and on_gpu and func.__self__.__name__ in _PROPERTIES:
            return _PROPERTIES[func.__self__.__name__]
        if name in ("_parse_to", "device"):
            return func(*args, **kwargs)
        if on_gpu and name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda:0 tensor to NumPy")
        if on_gpu and torch.are_deterministic_algorithms_enabled():
            _require_deterministic(name, args, kwargs)
        target = _target(name, args, kwargs)
        on_host = [x for x in tensors if x.ndim and not _is_on_gpu(x)]
        may_mix = name in _MAY_MIX or (name in _INDEXING and _is_on_gpu(args[0]))
        if on_gpu and on_host and not may_mix:
            raise RuntimeError(f"{name} expected all tensors on one device, but got cuda:0 and cpu")
        self.reads += on_gpu and (name == "tolist" or target == "cpu")

        args = tuple(map(_with_cpu, args))
        kwargs = {key: _with_cpu(x) for key, x in kwargs.items()}
        result = args[0] if name == "cuda" else func(*args, **kwargs)
        if target is not None and isinstance(result, Tensor):
            return _moved(result, target == "cuda", tensors)
        if on_gpu:
            for x in tree_leaves(result):
                if isinstance(x, Tensor) and not any(x is given for given in tensors):
                    _marked(x)
        return result


def _moved(result: Tensor, to_gpu: bool, given: list[Tensor]) -> Tensor:
    """Return the `result` of a call that names a device. A change of device makes a copy."""
    if _is_on_gpu(result) == to_gpu:
        return result
    if any(result is x for x in given) or not result.untyped_storage().resizable():  # or NumPy's
        with torch.utils._python_dispatch._disable_current_modes():
            result = result.clone()
    return _marked(result) if to_gpu else result


def _with_cpu(argument: Any) -> Any:
    is_device = isinstance(argument, torch.device | str) and str(argument).startswith("cuda")
    return torch.device("cpu") if is_device else argument


def _require_deterministic(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Refuse what CUDA refuses in deterministic mode, in any version of torch from 2.4 on."""
    has_more = len(args) > 1 or bool(kwargs)
    is_refused = (
        name in ("kthvalue", "histc", "put_")
        or (name == "cumsum" and args[0].is_floating_point())
        or (name in ("median", "nanmedian") and has_more)
        or (name == "bincount" and kwargs.get("weights", [*args, None][1]) is not None)
    )
    if is_refused:
        raise RuntimeError(f"{name} does not have a deterministic implementation on CUDA")


def _target(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    """Return the type of device that a call asks for, if any."""
    devices = [kwargs.get("device"), *(args[1:2] if name == "to" else ())]
    named = (x for x in devices if isinstance(x, str | torch.device))
    return name if name in ("cpu", "cuda") else next((torch.device(x).type for x in named), None)


class SimulatedMachine(SimulatedGpu):
    """Inside it, torch finds the simulated GPU, and networks can be moved to it.

    What is copied on a side stream holds NaN or 0 until the host has waited for it, and its
    source is read only then.

    Attributes:
        most_images: A convolution over more runs out of memory.
        log: "copy", "wait" and "compute", in the order in which they were asked for.
        uploaded: The type of each tensor that was copied on a side stream.
    """

    def __init__(self, most_images: float = torch.inf) -> None:
        super().__init__()
        self.most_images = most_images
        self.log: list[str] = []
        self.uploaded: list[torch.dtype] = []
        self._is_on_side_stream = False
        self._in_flight: list[tuple[Tensor, Tensor]] = []

    def __enter__(self) -> "SimulatedMachine":
        self._patches = ExitStack()
        cuda = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "device": lambda _: nullcontext(),
            "get_rng_state": lambda _: None,
            "set_rng_state": lambda *_: None,
            "Stream": lambda _: self,
            "current_stream": lambda _: self,
            "stream": self._side_stream,
        }
        for patch in (
            mock.patch.multiple(torch.cuda, **cuda),  # type: ignore[call-overload]
            mock.patch.multiple(Tensor, pin_memory=_pin, record_stream=lambda *_: None),
        ):
            self._patches.enter_context(patch)
        super().__enter__()
        return self

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        self._patches.close()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if func.__name__ == "conv2d" and _is_on_gpu(result):
            if len(result) > self.most_images:
                raise torch.cuda.OutOfMemoryError("CUDA out of memory")
            self.log.append("compute")
        if func.__name__ == "to" and self._is_on_side_stream:
            if not (getattr(args[0], "was_pinned", False) and kwargs["non_blocking"]):
                raise RuntimeError("this copy would make the host wait")
            self.log.append("copy")
            self.uploaded.append(result.dtype)
            junk = torch.nan if result.is_floating_point() else 0
            arriving = _marked(torch.full_like(result, junk))
            self._in_flight.append((arriving, args[0]))
            return arriving
        return result

    def record_event(self) -> SimpleNamespace:
        copies, self._in_flight = self._in_flight, []

        def synchronize() -> None:
            self.log.append("wait")
            for arriving, source in copies:
                arriving.copy_(source)

        return SimpleNamespace(synchronize=synchronize)

    @contextmanager
    def _side_stream(self, _: Any) -> Iterator[None]:
        self._is_on_side_stream = True
        try:
            yield
        finally:
            self._is_on_side_stream = False


def _pin(x: Tensor) -> Tensor:
    """Pin as CUDA does, which keeps the strides and leaves a pinned tensor as it is."""
    if getattr(x, "was_pinned", False):
        return x
    pinned = x.new_empty_strided(x.shape, x.stride()).copy_(x)
    pinned.was_pinned = True  # type: ignore[attr-defined]
    return pinned


class Counts(TorchDispatchMode):
    """Of the operations, host synchronisations, and multiplications in products."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.synchronisations = self.float64 = self.float32 = 0

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        self.operations += 1
        indices = args[1] if name in ("index", "index_put_") else ()
        by_mask = any(x is not None and x.dtype == torch.bool for x in indices)
        self.synchronisations += name in _READS or by_mask
        if name in _PRODUCTS:
            work = result.numel() * args[-2].shape[-1]
            self.float64 += work * (result.dtype == torch.float64)
            self.float32 += work * (result.dtype == torch.float32)
        return result


def count(call: Callable[[], object]) -> Counts:
    """Count the work that `call` does on tensors of the simulated GPU."""
    with SimulatedGpu() as gpu, Counts() as counts:
        call()
    counts.synchronisations += gpu.reads
    return counts
