"""Running a kernel on several threads."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from ..._environment import FIRST_PROCESS

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run_blocks(work: Callable[[slice], None], parts: list[slice], threads: int) -> None:
    """Call `work` on each of the `parts`, on this many threads.

    They are torch's own OpenMP threads if possible. Those spin after each operation, and would
    starve any others.
    """
    # A forked process inherits OpenMP's pool without its threads, and would hang.
    parallel = _openmp() if os.getpid() == FIRST_PROCESS else None
    if parallel is None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, parts))
        return
    waiting = iter(parts)
    errors = list[BaseException]()

    def take_turns(_: Any) -> None:
        try:
            for part in waiting:
                if not errors:
                    work(part)
        except BaseException as error:  # ctypes would only print it
            errors.append(error)

    parallel(_Task(take_turns), None, threads, 0)
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """Return the call behind `#pragma omp parallel`, or None if torch's runtime is not visible."""
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
