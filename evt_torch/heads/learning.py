"""Fitting, extending and calibrating a head on labelled samples.

`attach`, the command line and the Lightning callback all go through these functions.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from .._support.hashing import hash_integers
from .._support.tensors import upcast
from .._support.warnings import muted, warn
from ..bank.normalizer import Points
from ..data.distributed import all_gather
from ..data.samples import Samples, join_samples
from ..diagnostics.accuracy import Accuracy
from ..fitting.lone_rows import LONE_ROWS
from ..labels.classes import Classes, Numbering
from ..labels.matching import LabelMatch
from ..labels.rule import LabelRule
from ..networks.locating import FoundEmbedding
from ..networks.locating.checks import LINEAR_TOLERANCE, fit_output, is_close
from ..saving.legacy.provenance import COMMAND_LINE_KEYS
from . import GEVC, Fused, Head
from .provenance import Origin, label_state, update_origin
from .trust import logits_know_classes

HELD_OUT_SHARE = 0.3  # of a class that is taught; the rest has to make it known
FEWEST_TO_SPLIT = 10  # with fewer, the bank needs every sample


def fit_head(
    head: Head,
    samples: Samples,
    origin: Origin,
    found: FoundEmbedding | None,
    *,
    will_calibrate: bool,
    progress: bool,
) -> None:
    """Fit `head`, and store `origin` in it together with the classes.

    `found` describes the network that gave the samples; None for features from a file.
    """
    numbering = origin.numbering or "outputs"
    everyone = _of_all_ranks(samples) if head.sharded else samples
    classes = Classes.fit(everyone, numbering)
    labels = classes.encode(samples)
    # With one class or none the logits cannot be tested, and their outputs serve as the classes.
    match = classes.match if _count_classes(classes.encode(everyone)) > 1 else None
    if match is not None:
        is_known = logits_know_classes(samples, cast(Tensor, labels), match, head.sharded)
        classes = replace(classes, reads_logits=is_known)
    is_set_aside = match is not None and not classes.reads_logits

    was_from_command_line = Origin.of(head).lists_classes
    if found is not None:
        pass_final_layer(head, found._replace(linear=None) if is_set_aside else found)
    with _using_match(head, match), muted(LONE_ROWS if will_calibrate else None):
        head.fit(samples.embeddings, labels, progress=progress)
    if was_from_command_line:  # its notes describe the earlier fit
        head.metadata = {key: x for key, x in head.metadata.items() if key not in COMMAND_LINE_KEYS}
        origin = replace(origin, lists_classes=True)
    if found is not None:
        _check_linear(head, found)
        origin = replace(origin, head_reason=_head_reason(head, found, is_set_aside))
    replace(origin, classes=classes).write(head)

    rule = LabelRule(head, classes, numbering, samples.outputs)
    if rule.reads_logits:  # a head measures its own labels better, by leaving each sample out
        _measure_accuracy(rule, samples, "fitted samples, which the network may have trained on")


def extend_head(head: Head, samples: Samples, numbering: Numbering, progress: bool) -> None:
    """Add `samples`, of known classes or new ones, to the fitted `head`."""
    history = head.require_fitted().history
    before = Origin.of(head).classes
    classes = before.extended(samples, [*history.classes, *history.forgotten], numbering)
    with _using_match(head, classes.match):
        head.partial_fit(samples.embeddings, classes.encode(samples), progress=progress)
    if classes != before:
        update_origin(head, classes=classes)


def teach_head(head: Head, samples: Samples, numbering: Numbering, progress: bool) -> Tensor:
    """Add `samples` to the `head`, and calibrate it for their new classes on a share of them.

    Samples of known classes all go to the bank. They may have been picked for being odd. Return a
    mask of the samples that were held out.
    """
    history = head.require_fitted().history
    earlier = [*history.classes, *history.forgotten]
    classes = Origin.of(head).classes.extended(samples, earlier, numbering)
    labels = cast(Tensor, classes.encode(samples))
    is_held_out = _hold_out_new_classes(head, labels)
    extend_head(head, samples.select(~is_held_out), numbering, progress)
    if head.held_out is None or not is_held_out.any():
        return is_held_out

    old = head.held_out
    new = samples.select(is_held_out)
    old_rows = head.require_fitted().normalizer.restore(Points(old.rows, old.lengths))
    rows = torch.cat([old_rows, new.embeddings.to(old_rows)])
    new_labels = cast(Tensor, Origin.of(head).classes.encode(new))
    all_labels = torch.cat([old.labels, new_labels.to(head.device)])
    head.calibrate(rows, all_labels, by_class=head.is_calibrated_by_class, progress=progress)
    # What was found in the old rows' source still holds, and has been said.
    calibrated = head.held_out
    head.held_out = calibrated.replace(notes=old.lasting_notes() | (calibrated.notes or {}) or None)
    return is_held_out


def _hold_out_new_classes(head: Head, labels: Tensor) -> Tensor:
    """Return a mask of a share of each new class, but of no more than an old class has."""
    is_held_out = torch.zeros_like(labels, dtype=torch.bool)
    if head.held_out is None:
        return is_held_out
    usual = len(head.held_out.labels) // len(head.held_out.labels.unique())
    order = hash_integers(torch.arange(len(labels)), head.seed).argsort()
    for label in set(labels[labels >= 0].tolist()) - set(head.classes):
        members = order[labels[order] == label]
        if len(members) >= FEWEST_TO_SPLIT:
            is_held_out[members[: min(int(HELD_OUT_SHARE * len(members)), usual)]] = True
    return is_held_out


def calibrate_head(
    head: Head, samples: Samples, numbering: Numbering, by_class: bool, progress: bool
) -> None:
    """Calibrate the fitted `head` on held-out `samples`, and measure its labels on them."""
    history = head.require_fitted().history
    classes = before = Origin.of(head).classes
    if samples.names is not None:  # so that rows of a further class count once that is taught
        classes = before.with_new_names(samples, [*history.classes, *history.forgotten], numbering)
    labels = classes.encode_held_out(samples)
    head.calibrate(samples.embeddings, labels, by_class=by_class, progress=progress)
    if classes != before:
        update_origin(head, classes=classes)
    is_misnumbered = head.held_out is not None and "labels" in (head.held_out.notes or {})
    lacks_logits = classes.reads_logits and samples.ranking is None  # as from a file of embeddings
    if not (is_misnumbered or lacks_logits):
        rule = LabelRule(head, classes, numbering, samples.outputs)
        _measure_accuracy(rule, samples, "held-out samples")


def pass_final_layer(head: Head, found: FoundEmbedding) -> None:
    """Tell `head` which linear layer makes the logits, if any does."""
    saved = Origin.of(head).source
    has_probe = head.is_from_file and (saved is None or saved.output == "embedding")
    if isinstance(head, Fused) and has_probe and found.source.output == "embedding":
        return  # a loaded Fused keeps the linear probe that it was saved with
    head.set_final_layer(found.linear)


def _of_all_ranks(samples: Samples) -> Samples:
    """Return the classes of every rank's samples. The embeddings stay behind."""
    no_rows = torch.zeros(len(samples.embeddings), 1)
    ranking = None if samples.ranking is None else samples.ranking[:, :1].clone()
    return join_samples(all_gather(samples._replace(embeddings=no_rows, ranking=ranking)))


def _count_classes(labels: Tensor | None) -> int:
    return 0 if labels is None else len(labels[labels >= 0].unique())


def _using_match(head: Head, match: LabelMatch | None) -> AbstractContextManager[None]:
    """Keep `Fused` from matching the labels a second time, and perhaps otherwise."""
    return head.using_match(match) if isinstance(head, Fused) else nullcontext()


def _measure_accuracy(rule: LabelRule, samples: Samples, description: str) -> None:
    """Store how many of the `samples` of fitted classes get the right label, for `summary`."""
    head = rule.head
    truth = rule.classes.encode_held_out(samples)
    if truth is None or len(head.classes) < 2:
        return
    is_fitted_class = torch.isin(truth, torch.tensor(head.classes))
    is_right = cast(Tensor, rule.is_right(samples))[is_fitted_class]
    if head.sharded:
        is_right = torch.cat(all_gather(is_right))
    if len(is_right) > 0:
        accuracy = Accuracy.of(is_right, description)
        update_origin(head, accuracy=accuracy, accuracy_state=label_state(rule))


def _check_linear(head: Head, found: FoundEmbedding) -> None:
    """Warn if a layer that the user gave to `Fused` is not the network's final one."""
    layer = head.fitted_layer if isinstance(head, Fused) else None
    output, embeddings, _ = found.outputs
    if layer is None or found.source.output != "logits" or len(output) == 0:
        return
    if found.linear and is_close(found.linear.weight, layer.weight, 0):
        return
    if not fit_output([layer(upcast(embeddings.to(head.device)))], output, LINEAR_TOLERANCE):
        warn(
            "the linear layer given to Fused does not reproduce the network's logits from the "
            "embeddings; leave it out, as in attach(classifier, Fused()), or use GEVC"
        )


def _head_reason(head: Head, found: FoundEmbedding, is_set_aside: bool) -> str:
    """Return why the head is of its kind, as the end of a sentence."""
    if not head.is_default or type(head) not in (Fused, GEVC):
        return "as requested"
    if not isinstance(head, Fused):
        return "since there are neither logits to read nor labels that form clusters"
    if head.fitted_layer:
        return "since a linear layer reproduces the logits"
    if is_set_aside:
        return "by the labels alone, since the logits do not know these classes"
    if found.source.output == "embedding":
        return "by the labels alone, since there are no logits"
    return "by the labels alone, since no linear layer makes two or more logits from the embedding"
