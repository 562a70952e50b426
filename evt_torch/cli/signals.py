"""Signals to a command: it cleans up before it ends, or else finishes what it has begun to save."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_ENDING = [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hasattr(signal, "SIGHUP") else [])]


class Terminated(KeyboardInterrupt):
    """A signal other than that of Ctrl-C has asked the command to end. Its number is `args[0]`."""


@contextmanager
def ending_cleanly() -> Iterator[None]:
    """Let a signal that would kill the process at once raise `Terminated`, within the block."""

    def end(number: int, _: FrameType | None) -> None:
        raise Terminated(number)

    before = {number: signal.getsignal(number) for number in _signals()}
    for number, handler in before.items():
        if handler == signal.SIG_DFL:  # and not ignored, as under nohup
            signal.signal(number, end)
    try:
        yield
    finally:
        for number, handler in before.items():
            if handler is not None:
                signal.signal(number, handler)


def finish_whatever_comes() -> None:
    """Ignore signals for the rest of the command, whose exit code has to tell whether it saved."""
    for number in _signals():
        if signal.getsignal(number) is not None:  # else it is not Python's to put back
            signal.signal(number, signal.SIG_IGN)


def _signals() -> list[signal.Signals]:
    return _ENDING if threading.current_thread() is threading.main_thread() else []
