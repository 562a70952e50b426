"""Loading a checkpoint, as training scripts save them, into a network.

The final layer may have any number of classes, be missing, or stand in a `Sequential` with a
`Dropout`. torchvision's ViTs take their image size from the weights, and DenseNet's old key names
are read. From torch 2.5 on, the file may also hold paths, NumPy's numbers and a `Namespace`.
"""

import re
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..saving.files import read_torch_file

STOCK_CLASSES = 1000
_STATE_KEYS = ("state_dict", "model_state_dict", "model", "net")
_LEGACY_DENSENET = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12]\.)")

State = dict[str, Tensor]


class Checkpoint(NamedTuple):
    """The `weights` as they were named, and the `state` in them if they are a file.

    That `is_averaged` if it is the moving average (EMA) of a training run.
    """

    weights: str
    state: State | None = None
    is_averaged: bool = False

    def require_state(self, alternative: str) -> State:
        if self.state is None:
            raise ValueError(f"the weights {self.weights} are no file; give one, or {alternative}")
        return self.state


def read_checkpoint(weights: str, averaged: bool, is_timm: bool) -> Checkpoint:
    """Read `weights` if they are a file, also where they lie under a usual key.

    `averaged` weights are preferred, as timm does. torchvision's script saves a "model_ema" too,
    but does not use it by default.
    """
    if not Path(weights).is_file():
        return Checkpoint(weights)
    saved = read_torch_file(Path(weights))
    if not isinstance(saved, Mapping):
        raise ValueError(f"{weights} holds a {type(saved).__name__}; save network.state_dict()")
    averaged_keys = ("state_dict_ema", "model_ema") if is_timm else ("state_dict_ema",)
    keys = (*averaged_keys, *_STATE_KEYS) if averaged else _STATE_KEYS
    key = next((key for key in keys if isinstance(saved.get(key), Mapping)), None)
    entries = saved if key is None else saved[key]
    state = {str(name): value for name, value in entries.items() if isinstance(value, Tensor)}
    return Checkpoint(weights, state, key in averaged_keys)


def load_checkpoint(network: nn.Module, state: State, mismatch: str, is_stock: bool) -> None:
    """Load `state` into `network`, or raise the message `mismatch` with the cause filled in.

    A network that `is_stock` has 1,000 classes, and takes on the checkpoint's final layers.
    """
    if is_stock:
        state = {_LEGACY_DENSENET.sub(r"\1\2", key): x for key, x in state.items()}
    state = _without_prefix(state, list(network.state_dict()))
    if is_stock:
        _adopt_final_layers(network, state)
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


def _without_prefix(state: State, expected: list[str]) -> State:
    """Remove the prefix, such as "module.", that a wrapper has put before every name."""
    prefixes = [
        key.removesuffix(name) for name in expected[:1] for key in state if key.endswith(name)
    ]
    prefix = max(prefixes, key=lambda p: sum(p + key in state for key in expected), default="")
    return {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}


def _adopt_final_layers(network: nn.Module, state: State) -> None:
    """Give the network's 1,000-way layers the size that they have in `state`, or remove them."""
    finals = {
        name: layer
        for name, layer in network.named_modules()
        if isinstance(layer, nn.Linear | nn.Conv2d) and len(layer.weight) == STOCK_CLASSES
    }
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
