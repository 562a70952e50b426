"""Finding a network's embedding by checking on a real batch.

First it is decided whether the output is logits or an embedding. For logits, the embedding is then
the last activation that they can be shown to be computed from.
"""

import re
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._support.warnings import warn
from ..inputs.batches import NetworkInputs
from .checks import determines_output, is_close
from .final_layers import (
    MOST_CANDIDATES,
    FinalLayers,
    calls_after,
    final_linear,
    find_final_layers,
    find_free_matrix,
    has_feature_ending,
    shares_input,
)
from .forward_pass import Outputs, at_least_one, require_batch_first, run_network, to_network
from .layers import EmbeddingSource, Output, no_final_layer
from .pooling import as_float
from .recording import Call, Recording, record

NARROW = 32  # an output with fewer columns may well be logits, whatever it looks like
FLAT_PROBABILITY = 0.15
_FINAL_LAYER_NAME = re.compile(r"(^|\.)_?(fc|heads?|classifier|classif|last_linear)(\.\w+)?$")
_PROJECTION_NAME = re.compile(r"(?!.*classif).*(proj|embed)[^.]*(\.\d+|\.weight)?$")


class Discovery(NamedTuple):
    """The `source`, the batch's `outputs`, and any `linear` layer from embeddings to logits.

    `may_be_projection` if only the network's structure says that its output is logits.
    """

    source: EmbeddingSource
    outputs: Outputs
    linear: nn.Linear | None
    may_be_projection: bool = False


class _Decision(NamedTuple):
    output: Output
    reason: str
    is_certain: bool = True


def discover(
    network: nn.Module,
    inputs: NetworkInputs,
    targets: np.ndarray | None = None,
    layer: str | None = None,
    output: Output | None = None,
) -> Discovery:
    """`layer` and `output` are the user's choices. `targets` settle some doubtful cases."""
    n, inputs = len(inputs.main), to_network(at_least_one(inputs), network)
    recording = record(network, inputs, layer)
    final = None if output == "embedding" else find_final_layers(recording)
    decision = _decide(recording, final, targets if n else None) if output is None else None
    if decision and not decision.is_certain:
        warn(
            f"cannot tell whether the network returns logits or an embedding, and took it for "
            f"{'logits' if decision.output == 'logits' else 'an embedding'}, as {decision.reason}; "
            "pass output='logits' or output='embedding' to settle it"
        )
    output = decision.output if decision else output

    source, embeddings, linear = EmbeddingSource(layer or "", "output", output), None, None
    if output == "embedding" and layer is None:
        source = source._replace(
            reason=decision.reason if decision else "output='embedding' says so"
        )
        embeddings = as_float(recording.output)
    elif output == "logits" and (final or layer is None):
        found, embeddings, linear = _locate(recording, final)
        source = found if layer is None else source
    if recording.named is not None:
        is_same = embeddings is not None and is_close(
            recording.named, embeddings, recording.tolerance
        )
        embeddings = require_batch_first(recording.named, inputs, source.layer)
        linear = linear if is_same else None
    if output == "logits" and recording.output.shape[1] == 1:
        is_probability = final.link == "sigmoid" if final else _is_within_unit(recording.output)
        source = source._replace(threshold=0.5 if is_probability else 0.0)
    if embeddings is None:
        embeddings = run_network(network, inputs, source).embeddings
    is_guess = decision is not None and decision.is_certain and not recording.declared
    may_be_projection = is_guess and output == "logits" and _is_wide_and_flat(recording.output)
    outputs = Outputs.of(recording.output[:n], embeddings[:n], source)
    return Discovery(source, outputs, linear, may_be_projection)


def _is_wide_and_flat(output: Tensor) -> bool:
    """Whether a softmax would single out no class, which is unlike a trained classifier."""
    output = as_float(output)
    is_flat = output.softmax(dim=1).amax(dim=1).mean() < FLAT_PROBABILITY
    return output.shape[1] >= NARROW and bool(is_flat) and not _is_distribution(output)


def _decide(
    recording: Recording, final: FinalLayers | None, targets: np.ndarray | None
) -> _Decision:
    output, width = as_float(recording.output), recording.output.shape[1]
    if recording.declared:
        return _Decision(recording.declared, "the network returns it as its features")
    if width > 1 and _lacks_final_layer(recording):
        return _Decision("embedding", "its final layer has been removed")

    free = None if final else find_free_matrix(recording)
    name = final.calls[-1].name if final else free and free[0]
    agrees, has_labels = _labels_agree(output, targets), targets is not None
    if name and _PROJECTION_NAME.match(name) and width >= NARROW and not agrees:
        return _Decision("embedding", f"{name!r} is named like a projection", has_labels)
    is_feature_like = has_feature_ending(recording)
    if final or width == 1 or _is_distribution(output) or (free and not is_feature_like):
        return _Decision("logits", "")

    if not recording.layers and recording.named is None:
        raise no_final_layer(recording.network)  # its weights are used out of the hooks' sight
    last = recording.layers[-1] if recording.layers else None
    after = calls_after(recording, last) if last else []
    ends_in_layer = last and last.takes_vectors and all(call.gives_vectors for call in after)
    could_be_logits = ends_in_layer or (last and last.width == width)
    if agrees and could_be_logits:
        return _Decision("logits", "")
    if last and ends_in_layer and not is_feature_like:
        return _Decision("logits", f"{last.name!r} is its last layer with weights", False)
    is_flattened = last and not last.gives_vectors and last.shape[1:].numel() == width
    is_bare = all(isinstance(c.module, nn.Flatten) or any(c.module.children()) for c in after)
    if is_flattened and is_bare and not is_feature_like and recording.named is None:
        raise no_final_layer(recording.network)  # a convolution's raw map may be either
    ends_in_batch_norm = ends_in_layer and any(isinstance(c.module, nn.BatchNorm1d) for c in after)
    is_certain = has_labels or not could_be_logits or (width >= NARROW and not ends_in_batch_norm)
    return _Decision("embedding", "no layer with weights makes it directly", is_certain)


def _lacks_final_layer(recording: Recording) -> bool:
    """Whether an `nn.Identity` stands in its place, with no layer after it."""
    after = calls_after(recording, recording.layers[-1]) if recording.layers else recording.calls
    slots = [
        c for c in after if isinstance(c.module, nn.Identity) and _FINAL_LAYER_NAME.search(c.name)
    ]
    if not slots or recording.output.shape[1] != slots[-1].width:
        return False
    # In `head = Sequential(Linear, Identity)`, it stands for an activation.
    parent, last = slots[-1].name.rpartition(".")[0], recording.layers[-1:]
    is_after_logits = any(
        call.name.startswith(f"{parent}.")
        and _FINAL_LAYER_NAME.search(call.name)
        and call.outputs
        and is_close(call.outputs[0], slots[-1].outputs[0], 0)
        for call in last
    )
    return not is_after_logits and find_free_matrix(recording) is None


def _labels_agree(output: Tensor, targets: np.ndarray | None) -> bool:
    if targets is None or targets.dtype == object or not (known := targets >= 0).any():
        return False
    is_right = output.argmax(dim=1).cpu().numpy() == targets
    return bool(is_right[known].mean() >= 0.5 or targets.max() + 1 == output.shape[1])


def _is_within_unit(output: Tensor) -> bool:
    return bool(((output >= 0) & (output <= 1)).all())


def _is_distribution(output: Tensor) -> bool:
    """Whether the rows are probabilities or their logarithms."""
    p = output if _is_within_unit(output) else output.exp()
    return bool(((p.sum(dim=1) - 1).abs() < 0.01).all())


def _locate(
    recording: Recording, final: FinalLayers | None
) -> tuple[EmbeddingSource, Tensor | None, nn.Linear | None]:
    """For logits: the source, the embeddings if they were recorded, and any linear layer."""

    def input_of(call: Call, reason: str) -> EmbeddingSource:
        return EmbeddingSource(call.name, "input", reason=reason)

    checked = "the logits depend on the images only through it"
    if final:
        first, *others = final.calls
        if shares_input(final):
            reason = "the logits are made from it" + " by several layers" * bool(others)
            return input_of(first, reason), first.input, final_linear(final)
        runs_once = all(call.module is not first.module for call in others)
        if runs_once and determines_output(recording, first.module, "input"):
            return input_of(first, checked), first.input, None
        source = input_of(first, "the logits are a mean over these layers")
        source = source._replace(more_layers=[call.name for call in others])
        embeddings = torch.cat([cast(Tensor, call.input) for call in final.calls], dim=1)
        return source, embeddings, final_linear(final)

    if (free := find_free_matrix(recording)) and determines_output(
        recording, free[1].module, "output"
    ):
        return EmbeddingSource(free[1].name, "output", reason=checked), None, None
    candidates = [call for call in recording.layers if call.input is not None][-MOST_CANDIDATES:]
    for call in reversed(candidates):
        if (call.takes_vectors or call is candidates[-1]) and determines_output(
            recording, call.module, "input"
        ):
            return input_of(call, checked), call.input, None
    if not candidates:
        raise no_final_layer(recording.network)
    last = candidates[-1]
    warn(
        f"found no layer that the logits are computed from alone, and took the input of "
        f"{last.name!r} for the embedding; name the layer that gives it with layer="
    )
    return (
        input_of(last, "it is the last layer with weights, though not the only way to the logits"),
        last.input,
        None,
    )
