"""The name of a network, with all else that it takes to build it again."""

from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from torch import nn


class NamedNetwork(NamedTuple):
    """The arguments with which `open_network` builds a network again."""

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


class NamedNetworks(tuple[NamedNetwork, ...]):
    """Several networks that make one model."""

    def without_paths(self) -> "NamedNetworks":
        return NamedNetworks(network.without_paths() for network in self)


Named: TypeAlias = NamedNetwork | NamedNetworks


def named_as_json(named: Named | None) -> Any:
    if isinstance(named, NamedNetworks):
        return [network._asdict() for network in named]
    return named and named._asdict()


def named_from_json(saved: Any) -> Named | None:
    if isinstance(saved, list):
        return NamedNetworks(NamedNetwork(**fields) for fields in saved)
    return NamedNetwork(**saved) if saved else None


def each_named(named: Named | None) -> list[NamedNetwork]:
    return list(named) if isinstance(named, NamedNetworks) else [named] if named else []


def is_own_network(name: str) -> bool:
    return name.rpartition(":")[0].lower().endswith(".py")


def describe_network(network: Named | None, module: nn.Module | None = None) -> str | None:
    """Return a named `network` with its weights, or else the class of any `module`."""
    if network is None:
        return None if module is None else f"a {type(module).__name__}"
    if isinstance(network, NamedNetworks):
        return "; ".join(f"{index}: {describe_network(x)}" for index, x in enumerate(network))
    name, weights, transform_input, averaged = network
    if weights != "DEFAULT":
        kind = "averaged weights (EMA) of" if averaged else "weights"
        name += f" with the {kind} {Path(weights).name}"
    if transform_input is not None:
        name += f", {'with' if transform_input else 'without'} its own input scaling"
    return name
