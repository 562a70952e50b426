"""The `evt-torch` command."""

import argparse
import sys
from collections.abc import Sequence

from .. import __version__
from . import demo


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="evt-torch", description='Let a trained classifier answer "unknown".'
    )
    parser.add_argument("--version", action="version", version=f"evt-torch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo.register(commands)
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
    except (ImportError, OSError, ValueError) as error:
        print(f"evt-torch: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
