"""Deciding whether a network returns logits or an embedding, and where its embedding is.

For logits, it is the last activation that they can be shown to be computed from.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..._support import OpenSetWarning, is_close, warn
from ...data import FinalLayer, NetworkInputs
from ...data.spec import EmbeddingSource, Output
from ..forward_pass import (
    Outputs,
    at_least_one,
    require_batch_first,
    run_network,
    to_network,
    with_batch_axis,
)
from ..layers import no_final_layer
from ..pooling import as_float
from .final_layers import (
    MOST_CANDIDATES,
    FinalLayers,
    calls_after,
    determines_output,
    final_linear,
    find_final_layers,
    find_free_matrix,
    has_feature_ending,
    shares_input,
)
from .recording import Call, Recording, record

NARROW = 32  # an output with fewer columns may well be logits, whatever it looks like
FLAT_PROBABILITY = 0.15  # a trained classifier's top class gets more than this on average
LEAST_AGREEMENT = 0.5  # of labels with the largest output; features reach that only by chance
SUM_TOLERANCE = 0.01  # for probabilities in half precision
_CHECKED = "the logits depend on the images only through it"
_FINAL_LAYER_NAME = re.compile(r"(^|\.)_?(fc|heads?|classifier|classif|last_linear)(\.\w+)?$")
_PROJECTION_NAME = re.compile(r"(?!.*classif).*(proj|embed)[^.]*(\.\d+|\.weight)?$")


class FoundEmbedding(NamedTuple):
    """The `source`, the batch's `outputs`, and any `linear` layer from embeddings to logits.

    `may_be_projection` if only the network's structure says that its output is logits. `example`
    is the batch's first sample, as the network was given it. The `warnings` are about the network.
    """

    source: EmbeddingSource
    outputs: Outputs
    linear: nn.Linear | None
    may_be_projection: bool = False
    example: NetworkInputs | None = None
    warnings: Sequence[OpenSetWarning] = ()

    def final_layer(self) -> FinalLayer:
        """Return what a head needs to know of the way from the main embedding to the logits."""
        if self.source.output != "logits":
            return FinalLayer(self.linear, self.may_be_projection)
        start = sum(part.width for part in self.source.parts)
        shown = self.outputs.output, self.outputs.embeddings[:, start:]
        return FinalLayer(self.linear, self.may_be_projection, shown)


class _Location(NamedTuple):
    """A `source`, the `embeddings` there if they were recorded, and any `linear` layer after it."""

    source: EmbeddingSource
    embeddings: Tensor | None = None
    linear: nn.Linear | None = None


class _Decision(NamedTuple):
    """What the network returns, and the `reason` to tell the user."""

    output: Output
    reason: str
    is_certain: bool = True


def find_embedding(
    network: nn.Module,
    inputs: NetworkInputs,
    targets: np.ndarray | None = None,
    layer: str | None = None,
    output: Output | None = None,
    keeps_pooler: bool = False,
) -> FoundEmbedding:
    """Run one batch, and find out what the network returns and where its embedding is.

    Args:
        network: The classifier or feature extractor.
        inputs: A real batch. An empty one is replaced by a dummy sample.
        targets: Its labels, which settle some unclear cases.
        layer, output: The user's choices, if any.
        keeps_pooler: Read a text model's pooler, and the mean of an image model's tokens, on which
            a head may have been fitted already.
    """
    n = len(inputs.main)
    recording = with_batch_axis(partial(_record_either_way, network, layer), at_least_one(inputs))
    inputs = recording.inputs
    targets = targets if len(inputs.main) == n else None
    if recording.n_items > 1 and recording.declared is None and output != "embedding":
        recording = _with_logits_as_output(recording, layer, targets)
    if recording.has_averaged_logits and layer is None and output != "embedding":
        warn("averaged_logits")
    final = None if output == "embedding" else find_final_layers(recording)
    if output is None:
        decision = _decide(recording, final, targets)
    else:
        decision = _Decision(output, f"output={output!r} says so")
    if not decision.is_certain:
        guess = "logits" if decision.output == "logits" else "an embedding"
        warn("unclear_output", guess=guess, reason=decision.reason)

    has_logits = decision.output == "logits"
    if layer is not None:
        source, embeddings, linear = _at_named_layer(recording, final, layer, decision.output)
    elif has_logits:
        source, embeddings, linear = _locate(recording, final)
    else:
        source, embeddings, linear = _at_output(recording, decision.reason, keeps_pooler)
    source = source._replace(
        takes_dict=inputs.is_one_dict, reads_any_mask=True, item=recording.item
    )
    if has_logits and recording.output.shape[1] == 1:
        source = source._replace(threshold=_binary_threshold(recording, final))
    if embeddings is None:
        embeddings = run_network(network, inputs, source).embeddings

    is_by_structure = output is None and decision.is_certain and not recording.declared
    may_be_projection = has_logits and is_by_structure and _is_wide_and_flat(recording.output)
    rows = embeddings if source.reads_class_token else recording.output
    outputs = Outputs.of(rows[:n], embeddings[:n], source)
    example = inputs._replace(entries=None).map(lambda x: x[:1].clone() if x.ndim else x)
    return FoundEmbedding(source, outputs, linear, may_be_projection, example)


def _record_either_way(network: nn.Module, layer: str | None, inputs: NetworkInputs) -> Recording:
    """Record a pass with separate arguments, or if that fails, with the whole dict as one."""
    try:
        return record(network, to_network(inputs, network), layer)
    except Exception:  # whatever the network's code raises for a tensor in place of a dict
        if inputs.entries is not None:
            with suppress(Exception):
                in_dict = to_network(at_least_one(inputs.in_one_dict()), network)
                return record(network, in_dict, layer)
        raise


def _with_logits_as_output(
    first: Recording, layer: str | None, targets: np.ndarray | None
) -> Recording:
    """Return a recording of the item that holds the logits, as in `(features, logits)`.

    That is a later item only if a final layer makes it from the first, or if the first is no logits
    and it is plainly the classifier's. An auxiliary head's or a projection's does not count.
    """
    first_is_logits = find_final_layers(first) is not None
    for item in range(1, min(first.n_items, MOST_CANDIDATES)):
        try:
            other = record(first.network, first.inputs, layer, item)
        except (TypeError, ValueError):  # it is no batch of vectors
            continue
        final = None if other.declared else find_final_layers(other)
        if final is None or _decide(other, final, targets).output != "logits":
            continue
        last = final.calls[-1]
        given = cast(Tensor, last.input)
        is_made_from_first = is_close(given, first.output, first.tolerance)
        is_classifier = _FINAL_LAYER_NAME.search(last.name) or _labels_agree(other.output, targets)
        if is_made_from_first or (is_classifier and not first_is_logits):
            return other
    return first


def _at_output(recording: Recording, reason: str, keeps_pooler: bool) -> _Location:
    """Return the network's output as the source, or the tokens before a text model's pooler.

    BERT's pooler was trained to tell whether one sentence follows another, or not at all.
    """
    tokens = _tokens_before_pooler(recording)
    if tokens is not None and not keeps_pooler:
        reason = "the mean of its tokens usually works better than the pooler (layer='pooler')"
        return _Location(EmbeddingSource(tokens.name, "output", "embedding", reason=reason))
    if tokens is not None:
        warn("assumed_pooler", tokens=tokens.name)
    source = EmbeddingSource("", "output", "embedding", reason=reason)
    if recording.class_token is not None and not keeps_pooler:
        reason = "a vision transformer without a pooler summarises the image there"
        source = source._replace(reason=reason, reads_class_token=True)
        return _Location(source, as_float(recording.class_token))
    return _Location(source, as_float(recording.output))


def _tokens_before_pooler(recording: Recording) -> Call | None:
    """Return the last call that gives tokens, if a text model's output comes from a pooler."""
    if recording.declared != "embedding" or recording.inputs.main.is_floating_point():
        return None
    is_pooled = any(
        isinstance(call.module, nn.Tanh)
        and "pooler" in call.name
        and is_close(call.outputs[0], recording.output, 0)
        for call in recording.calls
        if call.outputs
    )
    # The network itself, and any wrapper, ends last and gives the pooler's vector.
    tokens = [call for call in recording.calls if len(call.shape) == 3]
    return tokens[-1] if is_pooled and tokens else None


def _at_named_layer(
    recording: Recording, final: FinalLayers | None, layer: str, output: Output
) -> _Location:
    """Return the user's `layer` as the source. It has a linear layer if it is the usual source."""
    assert recording.named is not None
    linear = None
    if output == "logits" and final is not None:
        usual = _locate(recording, final)
        is_usual = usual.embeddings is not None and is_close(
            recording.named, usual.embeddings, recording.tolerance
        )
        linear = usual.linear if is_usual else None
    embeddings = require_batch_first(recording.named, recording.inputs, layer)
    return _Location(EmbeddingSource(layer, "output", output), embeddings, linear)


def _binary_threshold(recording: Recording, final: FinalLayers | None) -> float:
    """Return the value above which a single output means class 1."""
    is_probability = final.link == "sigmoid" if final else _is_within_unit(recording.output)
    return 0.5 if is_probability else 0.0


def _is_wide_and_flat(output: Tensor) -> bool:
    """Return whether a softmax would single out no class, unlike a trained classifier's."""
    output = as_float(output)
    is_flat = output.softmax(dim=1).amax(dim=1).mean() < FLAT_PROBABILITY
    return output.shape[1] >= NARROW and bool(is_flat) and not _is_distribution(output)


def _decide(
    recording: Recording, final: FinalLayers | None, targets: np.ndarray | None
) -> _Decision:
    """Decide whether the output is logits or an embedding, from the clearest sign there is."""
    output = as_float(recording.output)
    width = output.shape[1]
    if recording.declared:
        return _Decision(recording.declared, "the network returns it as its features")
    if width > 1 and _lacks_final_layer(recording):
        return _Decision("embedding", "its final layer has been removed")

    free_matrix = None if final else find_free_matrix(recording)
    last_name = final.calls[-1].name if final else free_matrix and free_matrix.name
    labels_agree = _labels_agree(output, targets)
    has_labels = targets is not None
    if last_name and _PROJECTION_NAME.match(last_name) and width >= NARROW and not labels_agree:
        return _Decision("embedding", f"{last_name!r} is named like a projection", has_labels)

    is_feature_like = has_feature_ending(recording)
    is_made_by_weights = final or (free_matrix and not is_feature_like)
    if is_made_by_weights or width == 1 or _is_distribution(output):
        return _Decision("logits", "")
    return _decide_by_last_layer(recording, has_labels, labels_agree, is_feature_like)


def _decide_by_last_layer(
    recording: Recording, has_labels: bool, labels_agree: bool, is_feature_like: bool
) -> _Decision:
    """Decide for an output that no layer gives directly, by what lies between them."""
    features = _Decision("embedding", "no layer with weights makes it directly")
    has_named_layer = recording.named is not None
    if not recording.layers:
        if not has_named_layer:
            raise _no_embedding(recording)  # its weights are used out of the hooks' sight
        return features

    width = recording.output.shape[1]
    last = recording.layers[-1]
    after = calls_after(recording, last)
    ends_in_layer = last.takes_vectors and all(call.gives_vectors for call in after)
    could_be_logits = ends_in_layer or last.width == width
    if labels_agree and could_be_logits:
        return _Decision("logits", "")
    if ends_in_layer and not is_feature_like:
        return _Decision("logits", f"{last.name!r} is its last layer with weights", False)

    is_flattened = not last.gives_vectors and last.shape[1:].numel() == width
    is_bare = all(isinstance(c.module, nn.Flatten) or any(c.module.children()) for c in after)
    if is_flattened and is_bare and not is_feature_like and not has_named_layer:
        raise _no_embedding(recording)  # a convolution's raw map may be either
    ends_in_batch_norm = ends_in_layer and any(isinstance(c.module, nn.BatchNorm1d) for c in after)
    is_ambiguous = could_be_logits and (width < NARROW or ends_in_batch_norm)
    return features._replace(is_certain=has_labels or not is_ambiguous)


def _no_embedding(recording: Recording) -> ValueError:
    """Return the error for a network whose logits cannot be traced back to one embedding."""
    n = len(recording.inputs.main)
    rows = recording.layers[-1].shape[0] if recording.layers else n
    if rows <= n or rows % n:
        return no_final_layer(recording.network)
    return ValueError(
        f"the network's last layer gets {rows // n} vectors for each image, as when test-time "
        "crops or frames are folded into the batch; attach to the network inside, with one crop of "
        "each image, or average the crops' embeddings in a layer and name that with layer="
    )


def _lacks_final_layer(recording: Recording) -> bool:
    """Return whether an `nn.Identity` stands in the final layer's place, with no layer after it."""
    after = calls_after(recording, recording.layers[-1]) if recording.layers else recording.calls
    slots = [
        c for c in after if isinstance(c.module, nn.Identity) and _FINAL_LAYER_NAME.search(c.name)
    ]
    if not slots or recording.output.shape[1] != slots[-1].width:
        return False
    # In `head = Sequential(Linear, Identity)`, it stands for an activation.
    parent = slots[-1].name.rpartition(".")[0]
    last = recording.layers[-1:]
    is_after_logits = any(
        call.name.startswith(f"{parent}.")
        and _FINAL_LAYER_NAME.search(call.name)
        and call.outputs
        and is_close(call.outputs[0], slots[-1].outputs[0], 0)
        for call in last
    )
    return not is_after_logits and find_free_matrix(recording) is None


def _labels_agree(output: Tensor, targets: np.ndarray | None) -> bool:
    """Return whether the labels are mostly the largest output, or just as many as the outputs."""
    if targets is None or targets.dtype == object:
        return False
    known = targets >= 0
    if not known.any():
        return False
    is_right = output.argmax(dim=1).cpu().numpy() == targets
    return bool(is_right[known].mean() >= LEAST_AGREEMENT or targets.max() + 1 == output.shape[1])


def _is_within_unit(output: Tensor) -> bool:
    return bool(((output >= 0) & (output <= 1)).all())


def _is_distribution(output: Tensor) -> bool:
    """Return whether the rows are probabilities or their logarithms."""
    p = output if _is_within_unit(output) else output.exp()
    return bool(((p.sum(dim=1) - 1).abs() < SUM_TOLERANCE).all())


def _locate(recording: Recording, final: FinalLayers | None) -> _Location:
    """Find the last activation that the logits can be shown to be computed from."""
    if final is not None:
        return _locate_before(recording, final)
    free_matrix = find_free_matrix(recording)
    if free_matrix and determines_output(recording, free_matrix.call.module, "output"):
        return _Location(EmbeddingSource(free_matrix.call.name, "output", reason=_CHECKED))

    candidates = [call for call in recording.layers if call.input is not None][-MOST_CANDIDATES:]
    if not candidates:
        raise _no_embedding(recording)
    last = candidates[-1]
    for call in reversed(candidates):
        may_be_source = call.takes_vectors or call is last
        if may_be_source and determines_output(recording, call.module, "input"):
            return _input_of(call, _CHECKED)
    warn("assumed_layer", layer=last.name)
    reason = "it is the last layer with weights, though not the only way to the logits"
    return _input_of(last, reason)


def _locate_before(recording: Recording, final: FinalLayers) -> _Location:
    """Return the input of the `final` layers, or their inputs side by side if they differ."""
    first, *others = final.calls
    if shares_input(final):
        reason = "the logits are made from it" + (" by several layers" if others else "")
        return _input_of(first, reason)._replace(linear=final_linear(final))
    runs_once = all(call.module is not first.module for call in others)
    if runs_once and determines_output(recording, first.module, "input"):
        return _input_of(first, _CHECKED)
    source = EmbeddingSource(
        first.name,
        "input",
        more_layers=[call.name for call in others],
        reason="the logits are a mean over these layers",
    )
    embeddings = torch.cat([cast(Tensor, call.input) for call in final.calls], dim=1)
    return _Location(source, embeddings, final_linear(final))


def _input_of(call: Call, reason: str) -> _Location:
    return _Location(EmbeddingSource(call.name, "input", reason=reason), call.input)
