"""Progress bars, switched on by the public call and drawn by the loops beneath it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

QUIET_SECONDS = 1.0

_shown: ContextVar[bool] = ContextVar("evt_torch_progress", default=False)


@contextmanager
def progress_bars(progress: bool) -> Iterator[None]:
    token = _shown.set(progress)
    try:
        yield
    finally:
        _shown.reset(token)


def track(steps: Iterable[T], title: str) -> Iterable[T]:
    """`steps`, with a bar if bars are on and the loop turns out to be long."""
    if (isinstance(steps, list) and len(steps) < 2) or not _shown.get():
        return steps
    return tqdm(steps, title, delay=QUIET_SECONDS, leave=False)
