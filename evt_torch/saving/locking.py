"""Letting one process at a time change a file, so that no update is lost."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .._support import note


@contextmanager
def changing(path: Path) -> Iterator[Callable[[], None]]:
    """Wait until no other block is changing `path`, and keep others waiting until this one ends.

    The lock is on the file itself, and ends with its process, so nothing is ever left behind.
    Windows and some network disks have no such lock. So call what this yields just before writing:
    it raises an error if the file has been replaced meanwhile.
    """
    with ExitStack() as stack:
        while True:
            stamp = _stamp(path)
            _lock(path, stack)
            if _stamp(path) == stamp:
                break
            stack.close()  # the one that was waited for has put a new file in its place

        def require_unchanged() -> None:
            if _stamp(path) != stamp:
                raise FileExistsError(
                    f"{path} was changed by another program meanwhile, and stays so; run this again"
                )

        yield require_unchanged


def _stamp(path: Path) -> tuple[int, int, int] | None:
    if not path.is_file():
        return None
    facts = path.stat()
    return facts.st_ino, facts.st_mtime_ns, facts.st_size


def _lock(path: Path, stack: ExitStack) -> None:
    """Lock the file until `stack` is closed, if there is one and that can be done."""
    if sys.platform == "win32" or not path.is_file():
        return
    import fcntl

    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            note("waiting", path=path)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
