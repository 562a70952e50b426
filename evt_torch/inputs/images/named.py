"""A network that is known by its name, so that a head file can have it built again."""

from pathlib import Path
from typing import NamedTuple

from torch import nn

from .networks import find_averaged, is_own_network, load_network
from .preprocessing import Prepare


class NamedNetwork(NamedTuple):
    """The arguments of `load_network`, and the `transform_input` of GoogLeNet and Inception."""

    name: str
    weights: str = "DEFAULT"
    transform_input: bool | None = None
    averaged: bool = False

    def without_paths(self) -> "NamedNetwork":
        """Return a copy that names files and folders by their last part only."""
        name = self.name
        if is_own_network(name):
            name = Path(name).name
        elif name.startswith("hf:") and Path(name.removeprefix("hf:")).is_absolute():
            name = f"hf:{Path(name).name}"
        return self._replace(name=name, weights=Path(self.weights).name)


class LoadedNetwork(NamedTuple):
    """A `module`, its `description`, and its hub's way to `prepare` images."""

    module: nn.Module
    description: NamedNetwork
    prepare: Prepare | None


def open_network(
    name: str | None,
    weights: str | None = None,
    transform_input: bool | None = None,
    saved: NamedNetwork | None = None,
    head_path: Path | None = None,
    averaged: bool = True,
) -> LoadedNetwork:
    """Build a network. What the arguments leave open is taken from the one that a head has `saved`.

    A file of weights that is no longer where it was is looked for beside `head_path`.
    """
    name = name or _saved_name(saved)
    if saved is not None:
        weights = weights or _find_weights(saved.weights, head_path)
        transform_input = saved.transform_input if transform_input is None else transform_input
    weights = weights or "DEFAULT"
    averaged = averaged and find_averaged(name, weights) is not None
    module, prepare = load_network(name, weights, averaged)

    if not hasattr(module, "transform_input"):
        transform_input = None
    elif transform_input is None:
        transform_input = bool(module.transform_input)
    else:
        vars(module)["transform_input"] = transform_input
    # Whole paths, so that the head can be used from another working folder.
    if Path(weights).is_file():
        weights = str(Path(weights).resolve())
    if name.startswith("hf:") and Path(name.removeprefix("hf:")).is_dir():
        name = f"hf:{Path(name.removeprefix('hf:')).resolve()}"
    return LoadedNetwork(module, NamedNetwork(name, weights, transform_input, averaged), prepare)


def _saved_name(saved: NamedNetwork | None) -> str:
    """Return the name that a head has saved, unless it is missing or would run code."""
    if saved is None:
        raise ValueError(
            "the head does not name its network; pass the network to attach, "
            "or on the command line name it with --model and --weights"
        )
    if is_own_network(saved.name):
        raise ValueError(
            "a head file never causes code to run; if you trust that code, pass its name to "
            f"attach, or on the command line add --model {saved.name}"
        )
    return saved.name


def _find_weights(weights: str, head_path: Path | None) -> str:
    if head_path is None or Path(weights).is_file():
        return weights
    neighbour = head_path.with_name(Path(weights).name)
    return str(neighbour) if neighbour.is_file() else weights
