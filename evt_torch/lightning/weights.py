"""The module's network, and the weights that an evaluation saw.

Callbacks such as `WeightAveraging` swap other weights in for validation, and may have swapped them
out again by the time that this one fits its head.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..backbone.layers import has_matrix
from ..data import all_gather


def network_name(module: nn.Module, name: str | None) -> str:
    """Return the name of the submodule that maps images to logits, or "" for the module itself."""
    if name is not None or has_own_forward(module):
        if (name or "") not in dict(module.named_modules()):
            raise ValueError(f"the module has no submodule {name!r}; check network=")
        return name or ""
    names = [
        name for name, child in module.named_children() if any(map(has_matrix, child.modules()))
    ]
    if len(names) != 1:
        raise ValueError(
            f"{type(module).__name__} has no forward method; add one that maps images to logits, "
            f"or name the submodule that does with network=, such as one of {names}"
        )
    return names[0]


def has_own_forward(module: Any) -> bool:
    return not type(module).forward.__module__.startswith(("lightning.", "pytorch_lightning."))


def copy_weights(network: nn.Module) -> list[Tensor]:
    return [weight.detach().to("cpu", copy=True) for weight in _weights(network)]


@contextmanager
def using_weights(network: nn.Module, weights: list[Tensor] | None) -> Iterator[None]:
    """Put `weights` into the network for a while. A rank that has none takes another's."""
    if any(all_gather(weights is None)):
        weights = next(other for other in all_gather(weights) if other is not None)
    pairs = zip(_weights(network), weights or (), strict=False)
    swapped = [(ours, ours.detach().clone(), x) for ours, x in pairs if _differs(ours, x)]
    try:
        for ours, _, wanted in swapped:
            ours.data.copy_(wanted)
        yield
    finally:
        for ours, former, _ in swapped:
            ours.data.copy_(former)


def _weights(network: nn.Module) -> list[Tensor]:
    """Return the parameters, and the buffers that are saved. Others may change their shape."""
    state = network.state_dict(keep_vars=True).values()
    plain = {id(x): x for x in state if type(x) in (Tensor, nn.Parameter) and not x.is_quantized}
    return list(plain.values())


def _differs(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and not torch.equal(ours.cpu(), theirs)
