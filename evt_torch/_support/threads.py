"""Pools of threads that work ahead of their reader, but never far."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MOST_THREADS = 16  # more would only queue for the interpreter's lock


def thread_count() -> int:
    """Return this process's share of the cores. torchrun says how many others share them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = (cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE") or 1)
    return min(max(share, 1), MOST_THREADS)


@contextmanager
def thread_pool(threads: int, name: str = "evt_torch") -> Iterator[Executor]:
    """Yield a pool that drops its waiting work at the end, so that no error waits for it."""
    pool = ThreadPoolExecutor(threads, name)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def map_ahead(
    pool: Executor, function: Callable[[T], R], items: Iterable[T], ahead: int
) -> Iterator[R]:
    """Yield `function` of each item in order, while the `pool` works on this many later ones.

    The `items` are read in the calling thread, and only as far as that.
    """
    pending: deque[Future[R]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
