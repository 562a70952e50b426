"""One forward pass that gives the output and the embeddings, and leaves the network as it was."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.tracing import is_exporting
from ..data.batches import NetworkInputs, Signature
from .hooks import hooked_pass
from .layers import EmbeddingSource, Output, get_layer
from .pooling import as_float, pool_input, pool_output

LOGIT_KEYS = ("logits", "logits_per_image")
EMBEDDING_KEYS = (  # the best first
    *("image_embeds", "text_embeds", "sentence_embedding", "embeddings", "embedding", "features"),
    *("pooler_output", "x_norm_clstoken", "last_hidden_state"),
)


class Outputs(NamedTuple):
    """The network's `output` and the `embeddings`, both with one row per image.

    `class_scores` has a column for each class, of which the largest wins; None without logits.
    """

    output: Tensor
    embeddings: Tensor
    class_scores: Tensor | None = None

    @classmethod
    def of(cls, output: Tensor, embeddings: Tensor, source: EmbeddingSource) -> "Outputs":
        """Return the outputs of a pass. A single logit stands for two classes."""
        if source.output != "logits":
            return cls(output, embeddings)
        if output.shape[1] > 1:
            return cls(output, embeddings, output)
        scores = torch.cat([torch.full_like(output, source.threshold), output], dim=1)
        return cls(output, embeddings, scores)

    @classmethod
    def concatenate(cls, parts: Sequence["Outputs"]) -> "Outputs":
        """Join the outputs of several batches."""
        if len(parts) == 1:
            return parts[0]
        scores = [part.class_scores for part in parts if part.class_scores is not None]
        return cls(
            torch.cat([part.output for part in parts]),
            torch.cat([part.embeddings for part in parts]),
            torch.cat(scores) if scores else None,
        )


def device_of(network: nn.Module) -> torch.device | None:
    return next((t.device for t in chain(network.parameters(), network.buffers())), None)


def signature_of(network: Any) -> Signature:
    """Return the signature of the network's `forward`.

    A wrapper that takes any keyword takes those of its only child too.
    """
    parameters = inspect.signature(network.forward).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = sum(p.default is p.empty and p.kind != p.KEYWORD_ONLY for p in named)
    names = tuple(p.name for p in named)
    children = list(network.children())
    if len(children) == 1 and any(p.kind == p.VAR_KEYWORD for p in parameters):
        inner = signature_of(children[0])
        if not names:
            return inner
        names += tuple(name for name in inner.names[1:] if name not in names)
    return Signature(names, required)


def run_network(network: nn.Module, inputs: NetworkInputs, source: EmbeddingSource) -> Outputs:
    """Run `network` in eval mode without gradients."""
    if source.takes_dict:
        inputs = inputs.in_one_dict()
    if not is_exporting() and len(inputs.main) == 0:
        dummy = run_network(network, at_least_one(inputs), source)
        return Outputs.of(dummy.output[:0], dummy.embeddings[:0], source)

    inputs = to_network(inputs, network)
    captured = []

    def hook_for(layer: nn.Module) -> Callable[[Any, Any], None]:
        if source.side == "input":
            return lambda x, _: captured.append(pool_input(layer, x))
        any_mask = source.reads_any_mask
        return lambda _, y: captured.append(pool_output(network, layer, y, inputs, any_mask))

    is_output = (source.layer, source.side) == ("", "output") and source.output == "embedding"
    names = () if is_output else (source.layer, *source.more_layers)
    layers = [get_layer(network, name) for name in names]
    result = hooked_pass(network, inputs, {layer: hook_for(layer) for layer in layers})
    output = output_rows(network, main_output(result)[0], inputs, source.reads_any_mask)
    if is_output:
        return Outputs(output, as_float(output))
    if not captured:
        raise not_run(source.layer)
    embeddings = torch.cat(captured, dim=1) if source.more_layers else captured[-1]
    return Outputs.of(output, require_batch_first(embeddings, inputs, source.layer), source)


def main_output(result: Any) -> tuple[Any, Output | None]:
    """Return the tensor in what a network returned, and what it is if its name says so."""
    if hasattr(result, "logits") and not isinstance(result, Mapping):
        return result.logits, "logits"
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, Mapping) and len(result) > 0:
        for key in LOGIT_KEYS:
            if key in result:
                return result[key], "logits"
        if next(iter(result)) in EMBEDDING_KEYS or "sentence_embedding" in result:
            keys = [key for key in EMBEDDING_KEYS if result.get(key) is not None]
            return result[keys[0]], "embedding"
        result = list(result.values())
    return result[0] if isinstance(result, tuple | list) and result else result, None


def output_rows(
    network: nn.Module, output: Any, inputs: NetworkInputs, reads_any_mask: bool = True
) -> Tensor:
    """Return the output as `(batch, columns)`. Feature maps and token sequences are averaged."""
    if isinstance(output, Tensor) and output.ndim > 2:
        output = pool_output(network, network, output, inputs, reads_any_mask)
    elif isinstance(output, Tensor) and output.ndim < 2:
        output = output.reshape(-1, 1)
    if not isinstance(output, Tensor) or output.shape[0] != inputs.main.shape[0]:
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(
            f"the network must return logits or embeddings for {len(inputs.main)} images but gave "
            f"{found}; wrap it so that it returns a tensor with the batch as its first axis"
        )
    return output.dequantize() if output.is_quantized else output


def to_network(inputs: NetworkInputs, network: nn.Module) -> NetworkInputs:
    """Move `inputs` to the network's device, and cast their floats to its dtype."""
    dtype = next((p.dtype for p in network.parameters() if p.is_floating_point()), None)
    device = device_of(network)
    is_gpu = device is not None and device.type == "cuda"  # to which pinned memory needs no wait

    def move(x: Tensor) -> Tensor:
        floats = dtype if x.is_floating_point() else None
        return x.to(device=device, dtype=floats, non_blocking=is_gpu)

    return inputs.map(move)


def at_least_one(inputs: NetworkInputs) -> NetworkInputs:
    """Return `inputs`, with a dummy sample for an empty batch, which many networks refuse."""
    return inputs.map(lambda x: x.new_ones(1, *x.shape[1:]) if x.shape[:1] == (0,) else x)


def require_batch_first(embeddings: Tensor, inputs: NetworkInputs, layer: str) -> Tensor:
    if embeddings.shape[0] != inputs.main.shape[0]:
        raise ValueError(
            f"layer {layer!r} gives {len(embeddings)} rows for {len(inputs.main)} images; "
            "name one that keeps the batch as its first axis with layer="
        )
    return embeddings


def not_run(layer: str) -> ValueError:
    return ValueError(f"layer {layer!r} did not run in eval mode; name one that does with layer=")
