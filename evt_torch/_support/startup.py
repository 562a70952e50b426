"""Facts about how this process was started."""

import os
import sys
from pathlib import Path

FIRST_PROCESS = os.getpid()  # another number later means that the process was forked


def only_prints_help() -> bool:
    """Return whether this is `evt-torch --help` or `--version`, also as `python -m evt_torch`."""
    program, *words = getattr(sys, "argv", None) or [""]
    if program == "-m" and len(sys.orig_argv) > len(words):  # until Python has found the module
        program = sys.orig_argv[-len(words) - 1]
    is_command = Path(program).name.removesuffix(".exe") in ("evt-torch", "evt_torch")
    return is_command and "--" not in words and bool({"-h", "--help", "--version"} & set(words))
