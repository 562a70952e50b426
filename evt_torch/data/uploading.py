"""Keeping a GPU fed: the next batch is copied to it while it computes on the present one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from typing_extensions import Self


class HasTensors(Protocol):
    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy in which `function` has replaced each of the network's inputs."""


BatchT = TypeVar("BatchT", bound=HasTensors)


def as_gpu(device: torch.device) -> torch.device | None:
    """Return `device` if it is one of CUDA's, which copy from pinned memory unattended."""
    return device if device.type == "cuda" and torch.cuda.is_available() else None


def pinned(x: Tensor, gpu: torch.device | None) -> Tensor:
    """Return `x` in pinned memory, if it is on its way to a `gpu`."""
    if gpu is None or not x.is_cpu or x.layout != torch.strided or x.numel() == 0:
        return x
    with torch.cuda.device(gpu):  # or each process would open a context on the first GPU
        return x.pin_memory()


def uploaded(batches: Iterable[BatchT], gpu: torch.device | None) -> Iterator[BatchT]:
    """Yield the `batches` on any `gpu`. Each is copied on a side stream, one batch ahead."""
    if gpu is None:
        yield from batches
        return
    stream = torch.cuda.Stream(gpu)
    ready = None
    for batch in batches:
        copying = _start_copy(batch, gpu, stream)
        if ready is not None:
            yield _after_copy(*ready, gpu)
        ready = copying
    if ready is not None:
        yield _after_copy(*ready, gpu)


def _start_copy(batch: BatchT, gpu: torch.device, stream: Any) -> tuple[BatchT, Any]:
    """Return the batch on the `gpu`, and the event at which it will have arrived."""

    def copy(x: Tensor) -> Tensor:
        if not x.is_cpu or x.numel() == 0:
            return x.clone()  # a loader may fill its buffer again before this batch has run
        # With no room for a second batch, the network's pass fetches this one, if need be in parts.
        with suppress(torch.cuda.OutOfMemoryError), torch.cuda.stream(stream):
            return pinned(x, gpu).to(gpu, non_blocking=True)
        return x.clone()

    batch = batch.map(copy)
    return batch, stream.record_event()


def _after_copy(batch: BatchT, arrived: Any, gpu: torch.device) -> BatchT:
    """Return the batch, which the GPU's main stream will now wait for. The host does not wait."""
    main_stream = torch.cuda.current_stream(gpu)
    main_stream.wait_event(arrived)

    def keep(x: Tensor) -> Tensor:
        if x.is_cuda and x.layout == torch.strided:
            x.record_stream(main_stream)  # or a later copy could reuse its memory too soon
        return x

    return batch.map(keep)
