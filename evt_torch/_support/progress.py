"""Progress bars, switched on by the public call and drawn by the loops beneath it."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

QUIET_SECONDS = 1.0
LOG_SECONDS = 60.0  # between updates, where they pile up in a file

_shown: ContextVar[bool] = ContextVar("evt_torch_progress", default=False)


@contextmanager
def progress_bars(progress: bool) -> Iterator[None]:
    token = _shown.set(progress)
    try:
        yield
    finally:
        _shown.reset(token)


def track(steps: Iterable[T], title: str, total: int | None = None) -> Iterable[T]:
    """`steps`, with a bar if bars are on and the loop turns out to be long."""
    if (isinstance(steps, list) and len(steps) < 2) or not _shown.get():
        return steps
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {} if is_watched else {"mininterval": LOG_SECONDS, "maxinterval": 2 * LOG_SECONDS}
    return _bar_type()(steps, desc=title, total=total, delay=QUIET_SECONDS, leave=False, **pace)


@cache
def _bar_type() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook with no widgets gets a text bar
        from tqdm.autonotebook import tqdm  # tqdm.auto would start a loader twice
    return tqdm
