"""Measuring time and memory."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch

T = TypeVar("T")

LEAST_SECONDS = 0.2


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def seconds_per_batch(call: Callable[[Any], object], batches: list[Any]) -> float:
    """Return the mean time of a call, over as many different batches as it takes to measure."""
    times: list[float] = []
    while sum(times) < LEAST_SECONDS:
        times.append(seconds(lambda: call(batches[len(times) % len(batches)])))
    return sum(times) / len(times)


def peak_bytes() -> int:
    """Return the peak of this process's resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss starts at the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def duration(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"
