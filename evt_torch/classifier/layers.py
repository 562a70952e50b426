"""Finding the layer of a network that gives the embeddings."""

import difflib
from typing import Any, Literal, NamedTuple

import torch
from torch import nn


class EmbeddingSource(NamedTuple):
    """Where embeddings are read: the input or the output of the layer with this name."""

    layer: str
    side: Literal["input", "output"]


class Call(NamedTuple):
    """One call of a linear or convolutional layer during a forward pass."""

    layer: str
    is_linear: bool
    width: int
    gave_logits: bool


def unwrap(network: nn.Module) -> nn.Module:
    """The network inside compiled and data-parallel wrappers, which hide it from new hooks."""
    if isinstance(network, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(network.module)
    if isinstance(inner := network._modules.get("_orig_mod"), nn.Module):
        return unwrap(inner)
    if isinstance(network, torch.jit.ScriptModule):
        raise TypeError("a TorchScript module takes no hooks; attach to the original nn.Module")
    return network


def named_layer(classifier: nn.Module, layer: str | nn.Module) -> EmbeddingSource:
    """The output of `layer`, given as a submodule or by its name in `named_modules()`."""
    network = unwrap(classifier)
    if isinstance(layer, str):
        names = dict(classifier.named_modules(remove_duplicate=False))
        names |= network.named_modules(remove_duplicate=False)
        if layer not in names:
            close = difflib.get_close_matches(layer, names) or _last_names(network)
            raise ValueError(
                f"the classifier has no layer {layer!r}; "
                f"use a name from classifier.named_modules(), such as {close}"
            )
        layer = names[layer]
    for name, module in network.named_modules():
        if module is layer:
            return EmbeddingSource(name, "output")
    raise ValueError(
        f"layer={type(layer).__name__} is not part of the classifier; "
        f"pass one of its submodules or a name, such as {_last_names(network)}"
    )


def linear_layers(network: nn.Module) -> dict[str, Any]:
    """The linear and convolutional layers by name: those that can make logits."""
    kinds = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d
    return {name: layer for name, layer in network.named_modules() if isinstance(layer, kinds)}


def require_final_layer(network: nn.Module) -> None:
    if not linear_layers(network):
        raise _no_final_layer(network)


def final_layer(network: nn.Module, calls: list[Call], classes: int) -> EmbeddingSource:
    """The input of the layer that made the logits, by the order of calls, not of definition."""
    linear = [call for call in calls if call.is_linear]
    for matches in (
        [call for call in calls if call.gave_logits],
        [call for call in calls[-1:] if call.width == classes],  # also a final 1x1 convolution
        [call for call in linear if call.width == classes],  # another branch ran later
        [call for call in calls[-1:] if call.is_linear],
    ):
        if matches:
            return EmbeddingSource(matches[-1].layer, "input")
    raise _no_final_layer(network)


def _no_final_layer(network: nn.Module) -> ValueError:
    return ValueError(
        "found no final linear layer in the classifier; name the layer that gives the "
        f"embeddings with layer=, such as one of {_last_names(network)}"
    )


def _last_names(network: nn.Module) -> list[str]:
    return [name for name, _ in network.named_children()][-5:]
