"""Loading a checkpoint's weights into a network, which takes on their shape where it is stock.

The final layer may have any number of classes, be missing, or stand in a `Sequential` with a
`Dropout`. The first one may take grey images.
"""

import re
from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from .checkpoints import Checkpoint, State

STOCK_CLASSES = 1000


def load_checkpoint(
    network: nn.Module, checkpoint: Checkpoint, mismatch: str, is_stock: bool
) -> None:
    """Load the weights into `network`, or raise the message `mismatch` with the cause filled in.

    A network that `is_stock` has 1,000 classes, and takes on the checkpoint's final layers.
    """
    finals = _final_layers(network) if is_stock else {}
    state = checkpoint.take(network, next(reversed(finals), None))
    if is_stock:
        _adopt_final_layers(network, finals, state)
        _adopt_first_layer(network, state)
    try:
        network.load_state_dict(_with_versions(state, network))
    except RuntimeError as error:
        raise ValueError(
            mismatch.replace("{}", str(error).splitlines()[1].strip()[:120])
        ) from error


def _with_versions(state: State, network: nn.Module) -> State:
    """Return `state` with the network's version numbers for the layers that it has in full.

    MNASNet refuses weights with no version, while other layers then upgrade old names.
    """
    own: Any = network.state_dict()
    missing = own.keys() - state.keys()
    versioned: Any = OrderedDict(state)
    versioned._metadata = {
        name: version
        for name, version in own._metadata.items()
        if not any(key.startswith(f"{name}.".lstrip(".")) for key in missing)
    }
    return versioned


def _final_layers(network: nn.Module) -> dict[str, nn.Linear | nn.Conv2d]:
    return {
        name: layer
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Linear | nn.Conv2d) and len(layer.weight) == STOCK_CLASSES
    }


def _adopt_first_layer(network: nn.Module, state: State) -> None:
    """Let the first convolution take one channel, if it does in `state`."""
    convolutions = ((name, x) for name, x in network.named_modules() if isinstance(x, nn.Conv2d))
    name, layer = next(convolutions, ("", None))
    weight = state.get(f"{name}.weight")
    if layer is not None and weight is not None and weight.shape == layer.weight[:, :1].shape:
        layer.weight = nn.Parameter(torch.empty(weight.shape))
        layer.in_channels = layer.groups


def _adopt_final_layers(
    network: nn.Module, finals: dict[str, nn.Linear | nn.Conv2d], state: State
) -> None:
    """Give the network's 1,000-way layers the size that they have in `state`, or remove them."""
    for name, layer in finals.items():
        if f"{name}.weight" not in state:
            spare = state.keys() - network.state_dict().keys()
            if not spare:  # a feature extractor
                parent, _, child = name.rpartition(".")
                setattr(network.get_submodule(parent), child, nn.Identity())
                continue
            _rename(state, spare, name)
        weight = state.get(f"{name}.weight", layer.weight)
        if weight.shape[1:] == layer.weight.shape[1:]:
            layer.weight = nn.Parameter(torch.empty(weight.shape))
            has_bias = f"{name}.bias" in state
            layer.bias = nn.Parameter(torch.empty(len(weight))) if has_bias else None  # type: ignore[assignment]
            vars(layer)["out_features" if weight.ndim == 2 else "out_channels"] = len(weight)


def _rename(state: State, spare: set[str], name: str) -> None:
    """Find a layer that has moved into or out of a `Sequential`, as beside a `Dropout`."""
    stem = re.escape(re.sub(r"\.\d+$", "", name))
    moved = [key for key in spare if re.fullmatch(stem + r"(\.\d+)*\.\w+", key)]
    if len({key.rpartition(".")[0] for key in moved}) == 1:
        for key in moved:
            state[f"{name}.{key.rpartition('.')[2]}"] = state.pop(key)
