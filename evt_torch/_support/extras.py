"""Optional dependencies, and the one line that says how to get them."""

from importlib import import_module
from types import ModuleType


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
