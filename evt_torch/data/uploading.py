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
    if 0 in x.stride():  # as after `expand`; pinning keeps the strides, and cannot write to those
        x = x.contiguous()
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
        on_its_way, arrived = _start_copy(batch, gpu, stream)
        if ready is not None:
            yield ready
        # A batch that came pinned is read where it lies, and its loader may fill that buffer again.
        arrived.synchronize()
        ready = _for_main_stream(on_its_way, gpu)
    if ready is not None:
        yield ready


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


def _for_main_stream(batch: BatchT, gpu: torch.device) -> BatchT:
    """Return a batch that has arrived, with its memory reserved until the main stream is done."""
    main_stream = torch.cuda.current_stream(gpu)

    def keep(x: Tensor) -> Tensor:
        if x.is_cuda and x.layout == torch.strided:
            x.record_stream(main_stream)  # or a later copy could reuse its memory too soon
        return x

    return batch.map(keep)
