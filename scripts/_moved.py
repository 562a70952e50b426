"""Keeps the paths of 0.5 working. Each other file in this folder only forwards to its script."""

import runpy
import sys
import warnings
from importlib import import_module
from pathlib import Path


def forward(caller: str, script: str) -> None:
    """Run `scripts.<script>` in place of the module `caller`, or let it be imported as that."""
    module = f"scripts.{script}"
    message = f"this path is deprecated; run `python -m {module}`"
    warnings.warn(message, DeprecationWarning, stacklevel=2)
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    if caller == "__main__":
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    else:
        sys.modules[caller] = import_module(module)
