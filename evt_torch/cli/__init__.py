"""The `evt-torch` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import adapt, evaluate, fit, score
from .demo import command as demo
from .messages import note


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"evt-torch: {message}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="evt-torch", description='Let a trained classifier answer "unknown".')
    parser.add_argument("--version", action="version", version=f"evt-torch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in fit, score, evaluate, adapt, demo:
        command.register(commands)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: note(f"warning: {message}")
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        note(str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
