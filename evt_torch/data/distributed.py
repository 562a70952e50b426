"""Data that is spread over the ranks of `torch.distributed`. With none started, there is one."""

import os
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

SETTLING_SECONDS = 0.1


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank_and_size() -> tuple[int, int]:
    """Return this process's rank, and the number of processes."""
    return (dist.get_rank(), dist.get_world_size()) if is_distributed() else (0, 1)


def leave_group() -> None:
    """End the process group, once its threads have let go of the last exchange.

    In torch 2.4 they need the interpreter's lock for that, and ending it holds the lock and waits.
    """
    time.sleep(SETTLING_SECONDS)
    dist.destroy_process_group()


@torch.inference_mode(False)
def all_gather(value: T) -> list[T]:
    """Return every rank's `value`. It is sent as an object, as tensors would need equal shapes."""
    values: list[Any] = [value] * rank_and_size()[1]
    if len(values) > 1:
        device = _nccl_device()
        with nullcontext() if device is None else torch.cuda.device(device):
            dist.all_gather_object(values, value)
    return values


@torch.inference_mode(False)
def all_gather_tensors(part: Tensor) -> list[Tensor]:
    """Return every rank's `part`. They must all have one shape."""
    sent = part.to(_nccl_device() or part.device).contiguous()
    parts = [torch.empty_like(sent) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, sent)
    return [x.to(part.device) for x in parts]


def all_sum(part: Tensor) -> Tensor:
    """Return the sum of every rank's `part`, which may be overwritten."""
    total = part.to(_nccl_device() or part.device)
    dist.all_reduce(total)
    return total.to(part.device)


def _nccl_device() -> torch.device | None:
    """Return this rank's GPU if the group can only send from one, and else None."""
    # Not `get_backend`, which is "undefined" for a group that was started with no arguments.
    if dist.get_backend_config() != "cuda:nccl":
        return None
    current = torch.cuda.current_device()
    own = int(os.environ.get("LOCAL_RANK", dist.get_rank())) % torch.cuda.device_count()
    # Device 0 is current on every rank that never chose one, so it counts only if it is in use.
    is_chosen = current or (torch.cuda.memory_allocated(0) and not torch.cuda.memory_allocated(own))
    return torch.device("cuda", current if is_chosen else own)


def all_gather_rows(share: Tensor) -> tuple[Tensor, slice]:
    """Return all ranks' rows, concatenated in order of rank, and this rank's slice of them."""
    shares = all_gather(share.cpu().clone())  # a view would take its whole storage along
    start = sum(map(len, shares[: rank_and_size()[0]]))
    return torch.cat(shares).to(share.device), slice(start, start + len(share))


def fail_together(step: Callable[[], T]) -> T:
    """Call `step`. If it fails on one rank it fails on all, so that none waits in vain."""
    try:
        result = step()
    except Exception as error:
        all_gather(f"rank {rank_and_size()[0]}: {error}")
        raise
    faults = list(filter(None, all_gather("")))
    if faults:
        raise ValueError(faults[0])
    return result
