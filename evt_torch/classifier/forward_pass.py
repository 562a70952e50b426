"""One forward pass that gives logits and embeddings, and leaves the network as it was."""

import weakref
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.tracing import is_exporting
from ..inputs.batches import as_images
from .hooks import hooked_pass
from .layers import Call, EmbeddingSource, final_layer, linear_layers
from .pooling import pool, pool_output


class Outputs(NamedTuple):
    logits: Tensor
    embeddings: Tensor
    source: EmbeddingSource


def device_of(network: nn.Module) -> torch.device | None:
    return next((t.device for t in chain(network.parameters(), network.buffers())), None)


def run_network(network: nn.Module, images: Any, source: EmbeddingSource | None) -> Outputs:
    """Run `network` in eval mode without gradients. With no `source`, find the final layer too."""
    images = _to_network(as_images(images), network)
    if not is_exporting() and len(images) == 0:  # many networks cannot reshape an empty batch
        blank = images.new_zeros(1, *images.shape[1:])
        logits, embeddings, source = run_network(network, blank, source)
        return Outputs(logits[:0], embeddings[:0], source)

    outputs = _discover(network, images) if source is None else _read(network, images, source)
    if outputs.embeddings.shape[0] != images.shape[0]:
        raise ValueError(
            f"layer {outputs.source.layer!r} gives {len(outputs.embeddings)} rows for "
            f"{len(images)} images; name one that keeps the batch as its first axis with layer="
        )
    return outputs


def _read(network: nn.Module, images: Tensor, source: EmbeddingSource) -> Outputs:
    layer = network.get_submodule(source.layer)
    captured = []

    def keep(first_input: Tensor, output: Any) -> None:
        if source.side == "input":
            captured.append(_pool_input(layer, first_input))
        else:
            captured.append(pool_output(network, layer, output, images.shape[0]))

    logits = _logits(hooked_pass(network, images, {layer: keep}), images.shape[0])
    if not captured:
        raise ValueError(
            f"layer {source.layer!r} did not run in eval mode; name one that does with layer="
        )
    return Outputs(logits, captured[-1], source)


def _discover(network: nn.Module, images: Tensor) -> Outputs:
    inputs: dict[str, Tensor] = {}
    ran: list[tuple[str, Any, weakref.ref[Tensor]]] = []

    def recorder(name: str, layer: nn.Module) -> Callable[[Tensor, Any], None]:
        def keep(first_input: Tensor, output: Tensor) -> None:
            # Pooled at once and weakly held, or every activation would stay in memory.
            inputs[name] = _pool_input(layer, first_input)
            ran.append((name, layer, weakref.ref(output)))

        return keep

    hooks = {layer: recorder(name, layer) for name, layer in linear_layers(network).items()}
    logits = _logits(hooked_pass(network, images, hooks), images.shape[0])
    calls = [
        Call(name, isinstance(layer, nn.Linear), len(layer.weight), output() is logits)
        for name, layer, output in ran
    ]
    source = final_layer(network, calls, logits.shape[1])
    return Outputs(logits, inputs[source.layer], source)


def _pool_input(layer: nn.Module, x: Tensor) -> Tensor:
    return pool(x, channels_last=isinstance(layer, nn.Linear))


def _logits(output: Any, batch_size: int) -> Tensor:
    if isinstance(output, Mapping):
        output = output["logits"] if "logits" in output else list(output.values())
    output = getattr(output, "logits", output)
    if isinstance(output, tuple | list) and output:
        output = output[0]
    shape = tuple(output.shape) if isinstance(output, Tensor) else None
    if shape is None or len(shape) != 2 or shape[0] != batch_size or shape[1] < 2:
        raise ValueError(
            f"the classifier must return logits of shape ({batch_size}, classes) but gave "
            f"{shape or type(output).__name__}; wrap it so that it does "
            "(a single logit x becomes torch.cat([-x, x], 1))"
        )
    return output


def _to_network(images: Tensor, network: nn.Module) -> Tensor:
    dtype = next((p.dtype for p in network.parameters() if p.is_floating_point()), None)
    return images.to(device=device_of(network), dtype=dtype if images.is_floating_point() else None)
