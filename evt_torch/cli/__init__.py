"""The `evt-torch` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import make_parser
from .messages import note

# The exit codes that a shell gives to a program which these signals end.
CLOSED_PIPE = 141
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, and return its exit code. An error becomes one line of text."""
    arguments = make_parser().parse_args(argv)
    command = import_module(f".{arguments.module}", __name__)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: note(f"warning: {message}")
            command.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except MemoryError:
        note("out of memory; give fewer samples, or lower --max-bank or --batch-size")
        return 1
    except (ImportError, OSError, RuntimeError, TypeError, ValueError) as error:
        note(str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
