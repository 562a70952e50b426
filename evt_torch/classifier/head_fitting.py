"""Fitting a head on what a network gave, for `attach` and for the Lightning callback."""

import torch
from torch import nn

from .._support.tensors import upcast
from .._support.warnings import warn
from ..fitting.label_matching import LabelMatch, check_accuracy
from ..heads import GEVC, Fused, Head
from ..inputs.distributed import all_gather
from ..inputs.targets import join_targets
from .checks import LINEAR_TOLERANCE, fit_output, is_close
from .discovery import Discovery
from .labels import Labels
from .matching import describe_origin, saved_source
from .samples import Samples


def pass_final_layer(head: Head, found: Discovery) -> None:
    saved = saved_source(head)
    has_probe = head.is_from_file and (saved is None or saved.output == "embedding")
    if isinstance(head, Fused) and has_probe and found.source.output == "embedding":
        return  # a loaded Fused keeps the linear probe that it was saved with
    head.set_final_layer(found.linear)


def fit_head(
    head: Head, network: nn.Module, found: Discovery, samples: Samples, progress: bool
) -> Labels:
    """Fit `head` on a network's embeddings, and store in it where they and the labels came from."""
    embeddings, targets, predicted = samples
    every = all_gather((targets, predicted)) if head.sharded else [(targets, predicted)]
    labels = Labels.fit(
        join_targets([part for part, _ in every]),
        None if predicted is None else torch.cat([part for _, part in every]),  # type: ignore[misc]
        outputs=0 if predicted is None else max(found.outputs.output.shape[1], 2),
    )
    pass_final_layer(head, found)
    head.fit(embeddings, labels.encode(targets), progress=progress)
    if isinstance(head, Fused) and found.source.output == "logits":
        _check_linear(head, found)
    head.set_origin(
        describe_origin(network, found.source) | {"labels": labels, "head": _why(head, found)}
    )
    return labels


def check_logits(head: Head, found: Discovery, match: LabelMatch) -> dict[str, str]:
    """Whether the fitted labels cast doubt on the network, or on its output being logits."""
    if found.may_be_projection and match.relation in ("reordered", "grouped"):
        return {
            "output": "cannot tell whether the network returns logits or an embedding, and took it "
            "for logits, though they are flat and not numbered like the labels; pass "
            "output='logits' or output='embedding' to settle it"
        }
    remedy = "remove its final layer, or pass output='embedding' if that is a projection"
    return check_accuracy(match, head.require_fitted().bank.labels, remedy)


def _check_linear(head: Fused, found: Discovery) -> None:
    """A layer that the user gave to `Fused` has not been checked yet."""
    layer, (output, embeddings) = head.fitted_layer, found.outputs
    if layer is None or len(output) == 0:
        return
    if found.linear and is_close(found.linear.weight, layer.weight, 0):
        return
    if not fit_output([layer(upcast(embeddings.to(head.device)))], output, LINEAR_TOLERANCE):
        warn(
            "the linear layer given to Fused does not reproduce the network's logits from the "
            "embeddings; leave it out, as in attach(classifier, Fused()), or use GEVC"
        )


def _why(head: Head, found: Discovery) -> str:
    if not head.is_default or type(head) not in (Fused, GEVC):
        return "as requested"
    if not isinstance(head, Fused):
        return "since there is neither a linear layer to read nor labels that form clusters"
    if head.fitted_layer:
        return "since a linear layer reproduces the logits"
    if found.source.output == "embedding":
        return "by the labels alone, since there are no logits"
    return "by the labels alone, since no linear layer makes two or more logits from the embedding"
