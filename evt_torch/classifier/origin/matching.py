"""Checking that a head and a network belong together, and finding where they join."""

import torch
from torch import Tensor, nn

from ..._support.tensors import has_values, subsample
from ..._support.warnings import warn
from ...heads import Fused, Head
from ..checks import is_close
from ..layers import EmbeddingSource, Output, has_matrix, layers_by_name, plain_name
from .saved import Origin

SAMPLED_WEIGHTS = 8
VALUES_PER_WEIGHT = 16
TOLERANCE = 0.02  # lets a cast to bfloat16 pass


def require_head(head: object) -> None:
    if not (head is None or isinstance(head, Head)):
        raise TypeError(f"head={head!r} is not a head; pass an instance such as evt.GEVC()")


def guess_final_layer(head: Head, network: nn.Module, source: EmbeddingSource | None) -> None:
    """Until a batch has shown the final layer, an unfitted head goes by the last one listed."""
    if not head.is_fitted:
        linears = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        is_likely = source is None and isinstance(last_layer(network), nn.Linear)
        head.set_final_layer(linears[-1] if is_likely else None, linears)


def fingerprint(network: nn.Module) -> list[list[float]]:
    """Return the weights by which a head recognises the network that it was fitted through."""
    return [values.tolist() for values in _sampled_weights(network)]


def source_of(
    head: Head, network: nn.Module, named: EmbeddingSource | None
) -> EmbeddingSource | None:
    """The source that `head` was fitted on, if `network` has it; else the `named` one, if any."""
    saved = Origin.of(head).source
    if saved is None or (
        named and (named.layer, named.side) != (plain_name(saved.layer), saved.side)
    ):
        return named
    layers = {plain_name(name) for name in (saved.layer, *saved.more_layers)}
    return saved if layers <= set(layers_by_name(network)) else named


def unchecked_source(
    head: Head, network: nn.Module, named: EmbeddingSource | None
) -> EmbeddingSource:
    """For a first pass with no values to check, as in `torch.export`: a plain classifier only."""
    last = last_layer(network)
    if isinstance(last, nn.Linear) and named:
        return named._replace(output="logits")
    if isinstance(last, nn.Linear) and last.in_features == head.require_fitted().bank.rows.shape[1]:
        name = next(name for name, layer in layers_by_name(network).items() if layer is last)
        return EmbeddingSource(name, "input")
    raise RuntimeError("the embedding is found on real data; call the model on one batch first")


def check_network(
    head: Head, network: nn.Module, named: EmbeddingSource | None, output: Output | None
) -> None:
    """Raises or warns if `head` was fitted on another network, or another part of it."""
    if head.is_fitted and (mismatch := _mismatch(head, network, named, output)):
        message = f"the head does not fit this network: {mismatch}; load the weights that it was "
        message += "fitted with before attaching it, or fit a new head"
        if head.is_from_file:
            raise ValueError(message)
        warn(message)  # a head at hand may be attached in order to be fitted again


def _mismatch(
    head: Head, network: nn.Module, named: EmbeddingSource | None, output: Output | None
) -> str | None:
    fitted, origin = head.require_fitted(), Origin.of(head)
    saved, source = origin.source, source_of(head, network, named)
    if saved and saved.is_named and source != saved:
        if named:
            return f"it was fitted on layer {saved.layer!r}, not {named.layer!r}"
        if head.is_from_file:  # any other layer can be found again if a wrapper has renamed it
            return f"the network has no layer {saved.layer!r}"
    if saved and output not in (None, saved.output):
        return f"it was fitted with output={saved.output!r}"
    if not all(map(_is_readable, [*network.parameters(), fitted.bank.rows])):
        return None
    width, last = fitted.bank.rows.shape[1], last_layer(network)
    widths = {size for weight in network.parameters() for size in weight.shape}
    if source is None and isinstance(last, nn.Linear) and width not in widths:
        return f"it was fitted on {width} columns, which no layer of the network takes"
    if origin.fingerprint is not None:
        ours = _sampled_weights(network)
        theirs = [torch.tensor(values) for values in origin.fingerprint]
        same = len(ours) == len(theirs) and all(map(_is_close, ours, theirs))
    elif isinstance(head, Fused) and head.is_from_file and head.fitted_layer:
        # A feature extractor has no such layer to compare.
        weights = [x.weight for x in network.modules() if isinstance(x, nn.Linear)]
        has_logits = isinstance(last, nn.Linear) and output != "embedding"
        same = not has_logits or any(_is_close(x, head.fitted_layer.weight) for x in weights)
    else:
        same = True
    return None if same else "it was fitted on a network with other weights"


def last_layer(network: nn.Module) -> nn.Module | None:
    """The last one listed that has weights, or that stands in place of such a layer."""
    layers = [x for x in network.modules() if has_matrix(x) or isinstance(x, nn.Identity)]
    return layers[-1] if layers else None


def _is_readable(weight: Tensor) -> bool:
    """Not lazy, sparse, quantised, sharded or without values."""
    is_plain = type(weight) in (Tensor, nn.Parameter) and weight.layout == torch.strided
    return is_plain and has_values(weight)


def _sampled_weights(network: nn.Module) -> list[Tensor]:
    """A few values from weights all through the network. A hash would not survive a cast."""
    weights = [w for w in network.parameters() if _is_readable(w) and w.ndim > 1 and w.numel()]
    chosen = weights[:: len(weights) // SAMPLED_WEIGHTS + 1] + weights[-1:]
    return [subsample(w.detach().flatten(), VALUES_PER_WEIGHT).float().cpu() for w in chosen]


def _is_close(ours: Tensor, theirs: Tensor) -> bool:
    return is_close(ours, theirs, TOLERANCE)
