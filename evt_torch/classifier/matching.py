"""Telling a head about its network, and checking whether a fitted head belongs to it."""

from typing import Any

import torch
from torch import Tensor, nn

from .._support.tensors import has_values, subsample
from .._support.warnings import warn
from ..heads import Fused, Head
from .layers import EmbeddingSource, linear_layers

SAMPLED_WEIGHTS = 8
VALUES_PER_WEIGHT = 16
TOLERANCE = 0.02  # lets a cast to bfloat16 pass


def require_head(head: object) -> None:
    if not (head is None or isinstance(head, Head)):
        raise TypeError(f"head={head!r} is not a head; pass an instance such as evt.GEVC()")


def pass_final_layer(head: Head, network: nn.Module, source: EmbeddingSource | None) -> None:
    """Tell `head` which layer makes the logits. Before the first pass, guess the last listed."""
    layers = list(linear_layers(network).values())
    linears = [layer for layer in layers if isinstance(layer, nn.Linear)]
    if source is None:
        head.set_final_layer(layers[-1] if isinstance(layers[-1], nn.Linear) else None, linears)
    elif source.side == "input" and isinstance(x := network.get_submodule(source.layer), nn.Linear):
        head.set_final_layer(x)
    else:
        head.set_final_layer(None, linears)


def describe_origin(network: nn.Module, source: EmbeddingSource | None) -> dict[str, Any]:
    """What a head remembers of the network that it was fitted through."""
    return {"tap": source, "weights": [values.tolist() for values in _fingerprint(network)]}


def check_network(
    head: Head, network: nn.Module, source: EmbeddingSource | None
) -> EmbeddingSource | None:
    """The source of embeddings to use. Raises or warns if `head` was fitted on another network."""
    if head.fitted is None:
        return source
    origin: dict[str, Any] = head.fitted.history.origin or {}
    saved = EmbeddingSource(*origin["tap"]) if origin.get("tap") else None
    if head.is_from_file and source is None and saved:
        # The final layer can be found again if a wrapper has changed its name.
        is_there = saved.layer in dict(network.named_modules())
        source = saved if is_there or saved.side == "output" else None
    if mismatch := _mismatch(head, network, source, saved, origin.get("weights")):
        message = f"the head does not fit this network: {mismatch}; load the weights that it was "
        message += "fitted with before attaching it, or fit a new head"
        if head.is_from_file:
            raise ValueError(message)
        warn(message)  # a head at hand may be attached in order to be fitted again
    return source


def _mismatch(
    head: Head,
    network: nn.Module,
    source: EmbeddingSource | None,
    saved: EmbeddingSource | None,
    fingerprint: Any,
) -> str | None:
    rows = head.require_fitted().bank.rows
    width = rows.shape[1]
    layers = list(linear_layers(network).values())
    if source and source.layer not in dict(network.named_modules()):
        return f"the network has no layer {source.layer!r}"
    if source and saved and source != saved and saved.side == "output":
        return f"it was fitted on layer {saved.layer!r}, not {source.layer!r}"
    if not all(map(_is_readable, [*network.parameters(), rows])):
        return None
    widths = [x.in_features if isinstance(x, nn.Linear) else x.in_channels for x in layers]
    if source is None and width not in widths:
        return f"it was fitted on {width} columns, which no layer of the network takes"
    if fingerprint is not None:
        ours, theirs = _fingerprint(network), [torch.tensor(values) for values in fingerprint]
        same = len(ours) == len(theirs) and all(map(_is_close, ours, theirs))
    elif isinstance(head, Fused) and head.is_from_file:
        same = any(_is_close(layer.weight, head.fitted_weight) for layer in layers)
    else:
        same = True
    return None if same else "it was fitted on a network with other weights"


def _is_readable(weight: Tensor) -> bool:
    """Not lazy, sparse, quantised, sharded or without values."""
    is_plain = type(weight) in (Tensor, nn.Parameter) and weight.layout == torch.strided
    return is_plain and has_values(weight)


def _fingerprint(network: nn.Module) -> list[Tensor]:
    """A few values from weights all through the network. A hash would not survive a cast."""
    weights = [w for w in network.parameters() if _is_readable(w) and w.ndim > 1 and w.numel()]
    chosen = weights[:: len(weights) // SAMPLED_WEIGHTS + 1] + weights[-1:]
    return [subsample(w.detach().flatten(), VALUES_PER_WEIGHT).float().cpu() for w in chosen]


def _is_close(ours: Tensor, theirs: Tensor) -> bool:
    ours, theirs = ours.detach().float().cpu(), theirs.float().cpu()
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= TOLERANCE * theirs.norm())
