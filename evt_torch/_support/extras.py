"""Optional dependencies, and the one line that says how to get them."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{error.name or module} is not installed; run `pip install "evt-torch[{extra}]"`'
        ) from None
