"""The `evt-torch` command. It parses flags, calls Python, and prints."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from .arguments import make_parser
from .signals import Terminated, ending_cleanly

# The exit codes that a shell gives to a program which these signals end.
CLOSED_PIPE = 141
INTERRUPTED = 130
BY_SIGNAL = 128  # plus its number

_EXPECTED_ERRORS = ImportError, OSError, TypeError, ValueError  # whose messages name a remedy


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, and return its exit code. An error becomes one line of text."""
    arguments = make_parser().parse_args(argv)
    # Late, so that --help and a wrong flag do not wait for torch.
    from .console import drop_output, escape_unprintable, printing_notes, say
    from .ranks import on_ranks

    escape_unprintable()
    try:
        run = getattr(import_module(f".{arguments.module}", __name__), arguments.command)
        with ending_cleanly(), warnings.catch_warnings(), printing_notes():
            say_once = cache(say)  # several steps of one command may find the same fault
            warnings.showwarning = lambda message, *_: say_once(f"warning: {message}")
            on_ranks(run, arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        drop_output()
        return CLOSED_PIPE
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        say(_describe(error))
        return 1
    except Terminated as signal:
        return BY_SIGNAL + signal.args[0]
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _describe(error: Exception) -> str:
    """Return what went wrong, with any remedy that is known."""
    if isinstance(error, MemoryError):
        return "out of memory; give fewer samples, or lower --max-bank or --batch-size"
    hints = getattr(error, "__notes__", [])  # as on an error inside the network
    if str(error) and (hints or isinstance(error, _EXPECTED_ERRORS)):
        return "; ".join([str(error), *hints])
    return f"{type(error).__name__}: {error}; --traceback shows where"
