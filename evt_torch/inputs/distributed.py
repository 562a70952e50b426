"""Data that is spread over the ranks of `torch.distributed`. With none started, there is one."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank_and_size() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    return (dist.get_rank(), dist.get_world_size()) if is_distributed() else (0, 1)


@torch.inference_mode(False)
def all_gather(value: T) -> list[T]:
    """Every rank's `value`. Sent as objects, since torch's own call hangs on unequal shapes."""
    values: list[Any] = [value] * rank_and_size()[1]
    if len(values) > 1:
        with torch.cuda.device(device) if (device := _nccl_device()) else nullcontext():
            dist.all_gather_object(values, value)
    return values


@torch.inference_mode(False)
def all_gather_tensors(part: Tensor) -> list[Tensor]:
    """Every rank's `part`, which all have one shape."""
    sent = part.to(_nccl_device() or part.device).contiguous()
    parts = [torch.empty_like(sent) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, sent)
    return [x.to(part.device) for x in parts]


def all_sum(part: Tensor) -> Tensor:
    """Over the ranks. `part` may be overwritten."""
    dist.all_reduce(total := part.to(_nccl_device() or part.device))
    return total.to(part.device)


def _nccl_device() -> torch.device | None:
    """This rank's GPU, if the group can only send from one."""
    if dist.get_backend() != "nccl":
        return None
    current = torch.cuda.current_device()
    own = int(os.environ.get("LOCAL_RANK", dist.get_rank())) % torch.cuda.device_count()
    # Device 0 is current on every rank that never chose one, so it counts only if it is in use.
    is_chosen = current or (torch.cuda.memory_allocated(0) and not torch.cuda.memory_allocated(own))
    return torch.device("cuda", current if is_chosen else own)


def all_gather_rows(share: Tensor) -> tuple[Tensor, slice]:
    """All ranks' rows, concatenated in order of rank, and the slice that is this rank's."""
    shares = all_gather(share.cpu().clone())  # a view would take its whole storage along
    start = sum(map(len, shares[: rank_and_size()[0]]))
    return torch.cat(shares).to(share.device), slice(start, start + len(share))


def fail_together(step: Callable[[], T]) -> T:
    """If `step` fails on one rank it fails on all, so that none waits for the others in vain."""
    try:
        result = step()
    except Exception as error:
        all_gather(f"rank {rank_and_size()[0]}: {error}")
        raise
    if faults := list(filter(None, all_gather(""))):
        raise ValueError(faults[0])
    return result
