"""Lightning comes in two packages, and each accepts only its own `Callback` class."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from .._environment import import_extra

if TYPE_CHECKING:
    from lightning.pytorch import Callback as Callback
else:
    _packages = [
        import_module(name)
        for name in ("lightning.pytorch", "pytorch_lightning")
        if find_spec(name.partition(".")[0])
    ] or [import_extra("lightning.pytorch", "lightning")]

    class Callback(*(package.Callback for package in _packages)):
        """A callback of every flavour that is installed."""
