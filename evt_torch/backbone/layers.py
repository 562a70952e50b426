"""The layers of a network: their names, and which one gives the embeddings."""

import difflib
from collections.abc import Sequence
from typing import TypeAlias, cast

import torch
from torch import Tensor, nn

from ..data.spec import EmbeddingSource, plain_name

Layers: TypeAlias = str | nn.Module | Sequence[str | nn.Module]
"""What `layer=` takes: a submodule or its name, a list of them, or "auto"."""


def unwrap(network: nn.Module) -> nn.Module:
    """Return the network inside compiled and data-parallel wrappers, which hide it from hooks."""
    if isinstance(network, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(network.module)
    if isinstance(network, torch.jit.ScriptModule):
        raise TypeError("a TorchScript module takes no hooks; attach to the original nn.Module")
    inner = network._modules.get("_orig_mod")
    return unwrap(inner) if isinstance(inner, nn.Module) else network


def layers_by_name(network: nn.Module) -> dict[str, nn.Module]:
    """Return `named_modules`, under the names that they have whether compiled or not."""
    modules = network.named_modules()
    return {plain_name(name): x for name, x in modules if "_orig_mod" not in x._modules}


def get_layer(network: nn.Module, name: str) -> nn.Module:
    layer = network.get_submodule(plain_name(name))
    return cast(nn.Module, layer._modules.get("_orig_mod", layer))


def named_layer(classifier: nn.Module, layer: str | nn.Module) -> EmbeddingSource:
    """Return the output of `layer` as a source. It is a submodule, or the name of one."""
    network = unwrap(classifier)
    if isinstance(layer, str):
        names = dict(classifier.named_modules(remove_duplicate=False))
        names |= network.named_modules(remove_duplicate=False)
        names |= layers_by_name(network)
        if layer not in names:
            close = difflib.get_close_matches(layer, names) or last_names(network)
            raise ValueError(
                f"the classifier has no layer {layer!r}; "
                f"use a name from classifier.named_modules(), such as {close}"
            )
        layer = names[layer]
    for name, module in network.named_modules():
        if module is layer:
            return EmbeddingSource(plain_name(name), "output", output=None)
    raise ValueError(
        f"layer={type(layer).__name__} is not part of the classifier; "
        f"pass one of its submodules or a name, such as {last_names(network)}"
    )


def has_matrix(module: nn.Module) -> bool:
    """Return whether the module itself holds weights that mix channels, as a final layer does."""
    is_linear = "out_features" in vars(module)
    is_convolution = {"out_channels", "kernel_size"} <= vars(module).keys()
    return is_linear or is_convolution or bool(matrices(module))


def matrices(module: nn.Module) -> dict[str, Tensor]:
    """Return the module's own two-dimensional weights, by name."""
    tensors = dict([*module._parameters.items(), *module._buffers.items()])
    return {
        name: x
        for name, x in tensors.items()
        if x is not None and not nn.parameter.is_lazy(x) and x.is_floating_point()
        if x.ndim == 2 and min(x.shape) > 1
    }


def require_final_layer(network: nn.Module) -> None:
    if not any(map(has_matrix, network.modules())):
        raise no_final_layer(network)


def no_final_layer(network: nn.Module) -> ValueError:
    return ValueError(
        "found no final linear layer in the classifier; name the layer that gives the embeddings "
        f"with layer=, such as one of {last_names(network)}, or pass output='embedding' if the "
        "network returns them"
    )


def last_names(network: nn.Module) -> list[str]:
    return [name for name, _ in network.named_children()][-5:]


def last_layer(network: nn.Module) -> nn.Module | None:
    """Return the last layer listed that has weights, or that stands in place of such a layer."""
    layers = [x for x in network.modules() if has_matrix(x) or isinstance(x, nn.Identity)]
    return layers[-1] if layers else None
