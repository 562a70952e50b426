"""The layers of a network: their names, and which one gives the embeddings."""

import difflib
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor, nn

from .joining import LAST, Joining, Part, View

Output: TypeAlias = Literal["logits", "embedding"]
Layers: TypeAlias = str | nn.Module | Sequence[str | nn.Module]
"""What `layer=` takes: a submodule or its name, a list of them, or "auto"."""


class EmbeddingSource(NamedTuple):
    """Where embeddings are read: the input or output of `layer`, which is "" for the network.

    It is saved as a list, so new fields go last, with defaults that describe older heads.

    Attributes:
        output: What the network returns; None until a batch has shown it.
        more_layers: Further final layers, whose inputs are concatenated to that of `layer`.
        threshold: Above which a network with a single output means class 1.
        reason: Why this is the embedding, or "" for a layer that the user named.
        takes_dict: Whether the network takes all its inputs in one dict.
        reads_any_mask: Whether padding is left out of a mean by any mask that can be found. Older
            heads were fitted with only a keyword `attention_mask` of the output's own length.
        reads_class_token: Whether the network's output is read at its first token. Older heads
            were fitted on the mean of all.
        item: Which item of a tuple that the network returns is its output, if not the first.
        member: Of several networks, the place of that which gives the output.
        joining: What is read beside this main embedding, if anything.
    """

    layer: str
    side: Literal["input", "output"]
    output: Output | None = "logits"
    more_layers: Sequence[str] = ()
    threshold: float = 0.0
    reason: str = ""
    takes_dict: bool = False
    reads_any_mask: bool = False
    reads_class_token: bool = False
    item: int | None = None
    member: int | None = None
    joining: Joining | None = None

    @classmethod
    def parse(cls, saved: Sequence[Any] | None) -> "EmbeddingSource | None":
        """Return the source that JSON has turned into a list."""
        if not saved:
            return None
        source = cls(*saved)
        return source._replace(joining=source.joining and Joining.parse(source.joining))

    @property
    def parts(self) -> Sequence[Part]:
        """These are all the parts that a pass reads, which come before the main embedding."""
        return self.joining.parts if self.joining else ()

    @property
    def used_parts(self) -> Sequence[Part]:
        """These are the parts that the embeddings hold: all before a fit, and then those chosen."""
        return self.joining.used() if self.joining else ()

    @property
    def views(self) -> Sequence[View | None]:
        """This says how the image is standardised, and how each of several networks gets it."""
        return self.joining.views if self.joining else ()

    @property
    def is_unjoined(self) -> bool:
        """Whether a fit has yet to choose among the parts, and to centre them."""
        return self.joining is not None and self.joining.centres is None

    @property
    def is_named(self) -> bool:
        return self.side == "output" and not self.reason

    @property
    def is_networks_output(self) -> bool:
        return (self.layer, self.side, self.output) == ("", "output", "embedding")

    def unjoined(self) -> "EmbeddingSource":
        """Return the source as it was before a fit, which is all that the network goes by."""
        return self._replace(
            joining=self.joining and self.joining._replace(centres=None, reason="")
        )

    def place(self) -> list[Any]:
        """Return the fields that say which activations are read, as JSON."""
        parts = [[[part.name for part in self.parts]]] if self.parts else []
        return [*self.main_place(), *parts]

    def main_place(self) -> list[Any]:
        """Return the `place` of the main embedding, and how any further networks are run."""
        layers = [plain_name(name) for name in (self.layer, *self.more_layers)]
        later = [x for x in (self.member, self.views) if x]  # so that earlier caches stay valid
        return [layers, self.side, self.reads_class_token, *later]

    def columns(self) -> list[Any]:
        """Return a value that is equal for sources whose embeddings can stand for each other."""
        centres = (self.joining and self.joining.centres) or ()
        used = [part.name for part in self.used_parts]
        return [self.main_place(), used, [centre for centre in centres if centre is not None]]

    def layer_names(self) -> list[str]:
        """Return the list for `layer=` that gives these embeddings."""
        inner = [part.name for part in self.used_parts if part.is_inner]
        return [*inner, self.layer if self.is_named else LAST]

    def describe(self) -> str:
        """Return where the embeddings are read, in words that follow "the"."""
        network = "the network" if self.member is None else f"network {self.member}"
        names = " and ".join(map(repr, (self.layer, *self.more_layers)))
        text = f"{self.side} of {names if self.layer else network}"
        if self.reads_class_token:
            text = f"class token of {network}"
        parts = [
            x.name if x.is_inner else f"network {x.layer.split('.')[0]}" for x in self.used_parts
        ]
        if not parts:
            return text
        return f"{text} {'beside' if self.is_unjoined else 'joined with'} {', '.join(parts)}"


def unwrap(network: nn.Module) -> nn.Module:
    """Return the network inside compiled and data-parallel wrappers, which hide it from hooks."""
    if isinstance(network, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrap(network.module)
    inner = network._modules.get("_orig_mod")
    if isinstance(inner, nn.Module):
        return unwrap(inner)
    if isinstance(network, torch.jit.ScriptModule):
        raise TypeError("a TorchScript module takes no hooks; attach to the original nn.Module")
    return network


def layers_by_name(network: nn.Module) -> dict[str, nn.Module]:
    """Return `named_modules`, under the names that they have whether compiled or not."""
    modules = network.named_modules()
    return {plain_name(name): x for name, x in modules if "_orig_mod" not in x._modules}


def plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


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
