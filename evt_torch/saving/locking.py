"""Letting one process at a time change a file, so that no update is lost."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from .._support import note

POLL_SECONDS = 0.05


@contextmanager
def changing(path: Path) -> Iterator[Callable[[], None]]:
    """Wait until no other block is changing `path`, and keep others waiting until this one ends.

    The lock is on a hidden file beside it, since on SMB a lock on the file itself would block its
    own holder's reads. Some disks have no locks. So call what this yields just before writing: it
    raises an error if the file has been replaced meanwhile.
    """
    with ExitStack() as stack:
        _lock(path, stack)
        stamp = _stamp(path)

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
    """Hold the lock of `path` until `stack` is closed, if there is such a file and a lock."""
    if not path.is_file():
        return
    target = path.resolve()  # all links to it share one lock
    lock_path = target.with_name(f".{target.name}.lock")
    with suppress(OSError, NotImplementedError):
        lock = _try_lock(lock_path)
        if lock is None:
            note("waiting", path=path)
        while lock is None:
            time.sleep(POLL_SECONDS)
            lock = _try_lock(lock_path)
        stack.callback(_unlock, lock, lock_path)


def _try_lock(lock_path: Path) -> BaseFileLock | None:
    """Return the lock, or None if another process has it."""
    lock = FileLock(lock_path)
    lock_path.touch()
    with suppress(Timeout, FileNotFoundError):
        before = lock_path.stat().st_ino
        lock.acquire(timeout=0)
        # The last holder removes the file, and a lock on a removed file keeps nobody out.
        if lock_path.stat().st_ino == before:
            return lock
    lock.release()
    return None


def _unlock(lock: BaseFileLock, lock_path: Path) -> None:
    """Release the lock, and leave no file behind."""
    try:
        lock_path.unlink()
    except OSError:  # Windows removes only a file that nobody has open
        lock.release()
        with suppress(OSError):
            lock_path.unlink()
    else:
        lock.release()
