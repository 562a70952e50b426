"""Data that is spread over the ranks of `torch.distributed`. With none started, there is one."""

from collections.abc import Callable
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
        dist.all_gather_object(values, value)
    return values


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
