"""Sharing one pass over data among the ranks of `torch.distributed`.

A program may make a call on one rank alone, or with other data on each. So the ranks first meet,
in a way that cannot hang, and share a pass only if all have come for the same one. They then take
its batches in turns, and every rank gets all the results.
"""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from itertools import chain, islice, zip_longest
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from .._support import is_close, loader_generator, setting, subsample, warn
from .distributed import all_gather, fail_together, is_distributed, rank_and_size
from .features import Features

T = TypeVar("T")

PATIENCE = 20.0  # seconds; a program that calls on one rank alone loses these, once
SHORT_PATIENCE = 1.0  # after a wait in vain
POLL_SECONDS = 0.005
BATCHES_PER_ROUND = 8  # of each rank between two exchanges; a failure shows at the next
COMPARED_ROWS = 256  # spread through each rank's samples
SAME_ROWS = 1e-3  # relative; two devices may round the same image differently

_TOGETHER = b"together"
_are_all_coming: ContextVar[bool] = ContextVar("evt_torch_are_all_coming", default=False)
_has_waited_in_vain = False


def expecting_all_ranks() -> AbstractContextManager[None]:
    """Skip the meetings within this block, in which all ranks are known to make the same calls."""
    return setting(_are_all_coming, True)


def ranks_share(describe: Callable[[], tuple[Any, Any]]) -> bool:
    """Return whether all ranks have come to run the same network over the same data.

    `describe` returns a value that tells this rank's data from other data, and one for its network.
    """
    _, size = rank_and_size()
    if size == 1:
        if not is_distributed() and int(os.environ.get("WORLD_SIZE") or 1) > 1:
            warn("no_process_group")
        return False
    if not (_are_all_coming.get() or _have_all_come(size)):
        return False
    data, networks = zip(*all_gather(fail_together(describe)), strict=True)
    if len(set(data)) > 1:
        return False  # each rank has brought its own share
    if len(set(networks)) > 1:
        warn("ranks_differ")
        return False
    return True


def _have_all_come(size: int) -> bool:
    global _has_waited_in_vain
    seconds = SHORT_PATIENCE if _has_waited_in_vain else PATIENCE
    if meet(dist.distributed_c10d._get_default_store(), size, seconds) is not None:
        return True
    if not _has_waited_in_vain:
        _has_waited_in_vain = True
        warn("ranks_absent", seconds=seconds)
    return False


def meet(store: Any, size: int, seconds: float) -> int | None:
    """Wait for all `size` ranks to call this. Return the meeting's number, or None if they do not.

    The first rank to know the outcome writes it, so all that came get the same one.
    """
    store = with_prefix(store, "evt_torch")
    deadline = time.monotonic() + seconds
    try:
        number = store.add("meetings", 0)
        key = f"outcome {number}"
        is_last = store.add(f"arrivals {number}", 1) == size
        while not (is_last or store.check([key])) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
        outcome = store.compare_set(key, "", _TOGETHER if is_last else b"alone")
        store.compare_set("meetings", str(number), str(number + 1))
    except RuntimeError:  # the rank that kept the store has ended
        return None
    return number if outcome == _TOGETHER else None


def with_prefix(store: Any, prefix: str) -> Any:
    """Return a view of one of torch's stores, whose keys are apart from all others."""
    return dist.PrefixStore(prefix, store)  # type: ignore[attr-defined]


def in_turns(work: Callable[[Sequence[Any]], Iterator[T]], batches: Sequence[Any]) -> Iterator[T]:
    """Yield the result for each of the `batches` in order, of which this rank computes its turns.

    `work` yields one result for each batch that it is given. An error in it is raised on all ranks.
    """
    rank, size = rank_and_size()
    own = work(batches[rank::size])
    for _ in range(0, len(batches), size * BATCHES_PER_ROUND):
        shares = all_gather(fail_together(lambda: list(islice(own, BATCHES_PER_ROUND))))
        yield from (x for x in chain.from_iterable(zip_longest(*shares)) if x is not None)


def is_dealt_out(data: Any) -> bool:
    """Return whether `data` is a loader whose `DistributedSampler` splits it among all ranks."""
    if type(data).__dict__.get("__iter__", DataLoader.__iter__) is not DataLoader.__iter__:
        return False
    if not (isinstance(data, DataLoader) and type(data.batch_sampler) is BatchSampler):
        return False
    sampler: Any = data.batch_sampler.sampler
    is_plain = getattr(type(sampler), "__iter__", None) is DistributedSampler.__iter__
    return is_plain and 1 < sampler.num_replicas == rank_and_size()[1]


def sampler_of(loader: Any) -> Any:
    """Return what picks a loader's single samples, if it has such a thing."""
    batches = getattr(loader, "batch_sampler", None)
    return getattr(batches, "sampler", getattr(loader, "sampler", None))


def gives_one_share(data: Any) -> bool:
    """Return whether a loader says that it gives only one process's share of its data set."""
    batches = getattr(data, "batch_sampler", None)
    sampler = sampler_of(data)
    # torch's and timm's samplers have the first name, and accelerate's has the second.
    return max(getattr(sampler, "num_replicas", 1), getattr(batches, "num_processes", 1)) > 1


def all_batches(loader: Any) -> list[Sequence[int]]:
    """Return the batches of one process for a loader that `is_dealt_out`, without any padding."""
    sampler = loader.batch_sampler.sampler
    return in_batches(range(len(sampler.dataset)), loader.batch_sampler.batch_size)


def in_batches(positions: Sequence[int], size: int) -> list[Sequence[int]]:
    return [positions[start : start + size] for start in range(0, len(positions), size)]


def loader_of(loader: Any, batches: Iterable[Sequence[int]]) -> DataLoader[Any]:
    """Return a loader like this one, of the samples in these `batches`."""
    indices = [list(batch) for batch in batches]
    return DataLoader(loader.dataset, batch_sampler=indices, **loader_options(loader))


def loader_options(loader: Any) -> dict[str, Any]:
    """Return the options with which a copy reads as `loader` does, but draws its own seeds."""
    names = "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "pin_memory"
    return {name: getattr(loader, name) for name in names} | {"generator": loader_generator()}


def own_part(samples: Features) -> Features:
    """Return this rank's run of the `samples` if all ranks hold the same ones, and else them all.

    A sharded head joins what the ranks give it, and must not count a sample once for each.
    """
    some_rows = torch.tensor(subsample(samples.embeddings, COMPARED_ROWS).tolist(), device="cpu")
    sizes, rows = zip(*all_gather((len(samples), some_rows)), strict=True)
    if len(set(sizes)) > 1 or not all(is_close(x, rows[0], SAME_ROWS) for x in rows[1:]):
        return samples
    rank, size = rank_and_size()
    return samples.select(slice(len(samples) * rank // size, len(samples) * (rank + 1) // size))
