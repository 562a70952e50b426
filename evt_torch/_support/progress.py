"""Progress bars, switched on by the public call and drawn by the loops beneath it."""

import sys
import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from .contexts import setting
from .tracing import is_one_graph

T = TypeVar("T")

QUIET_SECONDS = 1.0  # shorter work shows no bar
LOG_SECONDS = 60.0  # between updates, where they pile up in a file

_shown: ContextVar[bool] = ContextVar("evt_torch_progress", default=False)


def progress_bars(progress: bool) -> AbstractContextManager[None]:
    """Switch the bars of `track` on or off within this block."""
    return setting(_shown, progress)


def track(steps: Iterable[T], title: str, total: int | None = None) -> Iterable[T]:
    """Return `steps`, wrapped in a bar that shows if bars are on and the loop takes long."""
    is_single_step = isinstance(steps, list) and len(steps) < 2
    if is_single_step or is_one_graph() or not _shown.get():
        return steps
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_watched = is_terminal or "ipykernel" in sys.modules
    pace = {} if is_watched else {"mininterval": LOG_SECONDS, "maxinterval": 2 * LOG_SECONDS}
    return _bar_type()(steps, desc=title, total=total, delay=QUIET_SECONDS, leave=False, **pace)


@cache
def _bar_type() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook with no widgets gets a text bar
        from tqdm.autonotebook import tqdm  # tqdm.auto would start a loader twice
    return tqdm
