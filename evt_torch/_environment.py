"""How this process was started, and which optional dependencies it has. It loads without torch."""

import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

FIRST_PROCESS = os.getpid()  # another number later means that the process was forked


def only_prints_help() -> bool:
    """Return whether this is `evt-torch --help` or `--version`, also as `python -m evt_torch`."""
    program, *words = getattr(sys, "argv", None) or [""]
    if program == "-m" and len(sys.orig_argv) > len(words):  # until Python has found the module
        program = sys.orig_argv[-len(words) - 1]
    is_command = Path(program).name.removesuffix(".exe") in ("evt-torch", "evt_torch")
    return is_command and "--" not in words and bool({"-h", "--help", "--version"} & set(words))


def install_command(extra: str) -> str:
    return f'`pip install "evt-torch[{extra}]"`'


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an error that names the `extra` which installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{error.name or module} is not installed; run {install_command(extra)}"
        ) from None
