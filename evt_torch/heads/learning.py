"""Fitting, extending and calibrating a head on samples, with their class names and any logits.

`Head`, `attach` and the Lightning callback all go through these functions. The caller undoes a
call that fails.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from .._support import from_array, is_close, make_warning, muted, note, upcast, warn, with_warnings
from ..calibration import conformal
from ..calibration.checks import check_independence
from ..calibration.subjects import check_subjects
from ..data import Samples, Split, all_gather, encode_groups, hold_out, sharing
from ..diagnostics.summary import Accuracy, label_state
from ..discovery.candidates import UNNAMED_GROUP
from ..fitting import add_rows, count_occurrences, new_bank
from ..labels import ClassMap, LabelMatch, LabelRule, Numbering, judge_by_bank
from ..networks.forward_pass import as_joined
from ..networks.locating import FoundEmbedding
from ..networks.locating.final_layers import LINEAR_TOLERANCE, fit_output
from ..saving.legacy.provenance import COMMAND_LINE_KEYS
from ..search import choose_backend
from .fitting import fit_checked
from .layer_choice import choose_layers, join_samples
from .origins import read_origin
from .provenance import Provenance, TrainingFiles, update_provenance
from .trust import check_logits, logits_know_classes

if TYPE_CHECKING:
    from .base import Head

HELD_OUT_SHARE = 0.3  # of a class that is taught; the rest has to make it known
FEWEST_TO_SPLIT = 10  # with fewer, the bank needs every sample
LEAST_RECOGNISED = 0.5  # of further samples of an unnamed class; another class gets next to none


@torch.inference_mode(False)  # buffers made under inference mode could not be loaded into
def fit(
    head: "Head",
    samples: Samples,
    provenance: Provenance | None = None,
    found: FoundEmbedding | None = None,
    *,
    share: float | None = None,
    by_class: bool = False,
    will_calibrate: bool,
    group_rule: str | None = None,
) -> None:
    """Fit `head` anew, and calibrate it on any `share` of the samples.

    `provenance` and `found` describe the network that gave the samples, if one did. Samples from
    `embed` can say so themselves. `group_rule` is the column or pattern behind their groups.
    """
    choose_backend(head.backend, head.device)  # raises an error now, if it is not there
    _require_clear_classes(samples)
    is_without_network = provenance is None
    if is_without_network and samples.origin is not None:
        provenance, found = read_origin(samples.origin, head.device)
    training = _training_files(samples)
    if head.sharded:
        samples = sharing.own_part(samples)
    provenance = provenance or Provenance()
    numbering = provenance.numbering or "outputs"
    split = None if share is None else _split(head, samples, share)
    is_held_out = None if split is None else split.is_held_out
    classes, match = _fit_classes(head, _without_parts(samples, found), is_held_out, numbering)
    is_set_aside = match is not None and not classes.trusts_logits
    if found is not None and found.source.is_unjoined:
        samples, found = _join_layers(head, samples, found, classes, is_held_out)
        provenance = replace(provenance, source=found.source)

    if head._fell_back:
        head._become("Fused")
        head._fell_back = False
    if found is not None:
        pass_final_layer(head, found._replace(linear=None) if is_set_aside else found)
    uses_metadata = head.provenance.uses_metadata
    if uses_metadata:  # what the command line keeps there describes the earlier fit
        head.metadata = {key: x for key, x in head.metadata.items() if key not in COMMAND_LINE_KEYS}
    update = new_bank(head, samples, classes.encode(samples), is_held_out, head._may_get_table())
    update = update._replace(match=match, part_columns=_part_columns(found))
    with muted("lone_rows" if will_calibrate else None):
        head.fitted, _ = fit_checked(head, update)
    head.calibration = head.held_out = None
    head._is_from_file = False
    head.packed_networks = ()

    if found is not None:
        _check_final_layer(head, found)
    replace(
        provenance,
        classes=classes,
        head_reason=found and _head_reason(head, found, is_set_aside),
        input_size=samples.input_size,
        training=training,
        groups=group_rule,
        decimal=samples.decimal,
        uses_metadata=uses_metadata,
    ).write(head)
    rule = LabelRule.for_samples(head, samples, numbering)
    if split is not None:
        _calibrate_on_share(head, samples, split, numbering, by_class)
    elif rule.reads_logits:  # a head measures its own labels better, by leaving each sample out
        description = "fitted samples, which the network may have trained on"
        _save_accuracy(rule, _is_right(rule, samples), description)
    if is_without_network and found is not None:  # a model makes this check itself
        head.add_warnings(check_logits(rule, found.may_be_projection))


@torch.inference_mode(False)
def add(head: "Head", samples: Samples, numbering: Numbering) -> None:
    """Add `samples`, of known classes or new ones, to the fitted `head`."""
    fitted = head.require_fitted().require_unsharded("add to")
    _require_clear_classes(samples)
    classes = head.class_map(numbering).extended(samples)
    training = head.provenance.training
    has_every_file = training is not None and len(training.files) == fitted.history.n_rows
    if training and has_every_file and samples.files is not None:
        later = [file.resolve().as_posix() for file in samples.files]
        training = training._replace(files=[*training.files, *later])
    head._refit(add_rows(fitted, samples, classes.encode(samples))._replace(match=classes.match))
    update_provenance(head, classes=classes, training=training)


@torch.inference_mode(False)
def teach(head: "Head", samples: Samples, numbering: Numbering) -> None:
    """Add `samples` to the `head`, and calibrate it for their new classes on a share of them.

    Samples of known classes all go to the bank. They may have been picked for being odd.
    """
    before = head.class_map(numbering)
    samples = before.with_numbers(samples)
    given = _require_classes(samples, before)
    _require_same_groups(head, samples, given)
    is_held_out = _hold_out_new_classes(head, samples, given)
    add(head, samples.select(~is_held_out), numbering)
    labels = cast(Tensor, head.class_map().encode(samples))
    old = head.held_out
    if old is not None and is_held_out.any():
        old_rows = head.require_fitted().normalizer.restore(old.points)
        new = samples.select(is_held_out)
        rows = torch.cat([old_rows, from_array(new.embeddings).to(old_rows)])
        groups = _joined_groups(old.groups, len(old_rows), _groups_of(head, new), len(new))
        all_labels = torch.cat([old.labels, labels[is_held_out].to(head.device)])
        by_class = head.is_calibrated_by_class
        taught = sorted({*(old.taught or ()), *labels[is_held_out].tolist()})
        _calibrate(head, rows, all_labels, groups, by_class, old.lasting_notes(), taught)
    _tell_of_lessons(head, samples, labels, is_held_out, before.fitted)


@torch.inference_mode(False)
def calibrate(head: "Head", samples: Samples, numbering: Numbering, by_class: bool) -> None:
    """Calibrate the fitted `head` on held-out `samples`, and measure its labels on them."""
    if head.sharded:
        samples = sharing.own_part(samples)
    classes = head.class_map(numbering)
    if samples.target_names is not None:  # so that rows of a further class count once it is taught
        classes = classes.with_new_names(samples)
    groups = _groups_of(head, samples)
    is_right = _calibrate(head, samples.embeddings, classes.encode(samples), groups, by_class)
    found = list(samples.warnings)
    if not any(warning.key in conformal.NOT_HELD_OUT for warning in found):
        found += check_subjects(head.require_fitted(), head.held_out, head.backend)
    input_size = head.provenance.input_size
    if samples.input_size is not None and input_size is not None:
        input_size = samples.input_size  # the one that `alpha` now holds for
    update_provenance(head, classes=classes, input_size=input_size)
    head.add_warnings(found, in_calibration=True)
    rule = LabelRule.for_samples(head, samples, numbering)
    if is_right is not None and rule.reads_logits:
        has_logits = samples.outputs > 0 or head.fitted_layer is not None
        is_right = _is_right(rule, samples) if has_logits else None
    _save_accuracy(rule, is_right, "held-out samples")


def pass_final_layer(head: "Head", found: FoundEmbedding) -> None:
    """Tell `head` which linear layer makes the logits, if any does."""
    saved = head.provenance.source
    had_no_logits = saved is None or saved.output == "embedding"
    has_probe = head.is_fitted and head.fitted_layer is not None and had_no_logits
    if not (has_probe and found.source.output == "embedding"):  # a linear probe on features stays
        head.set_final_layer(found.linear)


def _split(head: "Head", samples: Samples, share: float) -> Split:
    """Return the share of the samples that a first fit holds out."""
    if head.sharded:
        raise ValueError("a sharded head cannot hold out a share; pass separate calibration data")
    split = hold_out(samples, share, head.seed)
    count = int(split.is_held_out.sum())
    if count == 0:
        remedy = "raise it" if samples.groups is None else "raise it, or give more groups"
        raise ValueError(
            f"a share of {share:g} holds out none of the {len(samples)} samples; {remedy}"
        )
    note("held_out", count=count)
    return split


def _part_columns(found: FoundEmbedding | None) -> int:
    """Return how many columns come before those of the main embedding."""
    return 0 if found is None else sum(part.width for part in found.source.used_parts)


def _without_parts(samples: Samples, found: FoundEmbedding | None) -> Samples:
    """Return the samples with their main embedding alone, by which the logits are judged."""
    start = _part_columns(found)
    return replace(samples, embeddings=samples.embeddings[:, start:]) if start else samples


def _join_layers(
    head: "Head",
    samples: Samples,
    found: FoundEmbedding,
    classes: ClassMap,
    is_held_out: Tensor | None,
) -> tuple[Samples, FoundEmbedding]:
    """Choose and centre the parts of unjoined samples, on those that are not held out."""
    source = found.source
    assert source.joining is not None
    if head.sharded:
        raise ValueError(
            "a sharded head cannot join several layers or networks; leave out sharded=True"
        )
    is_fitted = torch.ones(len(samples), dtype=torch.bool, device="cpu")
    if is_held_out is not None:
        is_fitted = ~is_held_out
    labels = classes.encode(samples)
    joining = choose_layers(source.joining, samples, labels, is_fitted, head.seed)
    joined = source._replace(joining=joining)
    outputs = as_joined(found.outputs, joined) if len(found.outputs.output) else found.outputs
    return join_samples(samples, source, joined), found._replace(source=joined, outputs=outputs)


def _fit_classes(
    head: "Head", samples: Samples, is_held_out: Tensor | None, numbering: Numbering
) -> tuple[ClassMap, LabelMatch | None]:
    """Return the classes of the samples that are fitted, and any match that tests the logits."""
    fitted = samples.without_embeddings()
    if is_held_out is not None:
        fitted = fitted.select(~is_held_out)
    if head.sharded:
        fitted = _of_all_ranks(fitted)
    classes = ClassMap.fit(fitted, numbering)
    # With one class or none the logits cannot be tested, and their outputs serve as the classes.
    if classes.match is None or _count_classes(classes.encode(fitted)) < 2:
        return classes, None
    labels = cast(Tensor, classes.encode(samples))
    if is_held_out is not None:
        labels = labels.masked_fill(is_held_out, -1)
    is_trusted = logits_know_classes(samples, labels, classes.match, head.sharded)
    return replace(classes, trusts_logits=is_trusted), classes.match


def _of_all_ranks(samples: Samples) -> Samples:
    """Return every rank's classes and top outputs."""
    ranking = None if samples.ranking is None else samples.ranking[:, :1].clone()
    shares = all_gather(replace(samples, ranking=ranking, names=None, files=None))
    if len({share.targets is None for share in shares}) > 1:
        raise ValueError("only some ranks passed labels; pass them on all or on none")
    return Samples.join(shares)


def _training_files(samples: Samples) -> TrainingFiles | None:
    """Return the file behind each sample, if they are the images of one folder."""
    root = samples.source if samples.origin is None else samples.origin.root
    if samples.files is None or root is None:
        return None
    files = [file.relative_to(root).as_posix() for file in samples.files]
    return TrainingFiles(str(root.resolve()), files)


def _require_clear_classes(samples: Samples) -> None:
    """Raise an error if the samples were embedded from folders that cannot be their classes."""
    if samples.origin is not None and samples.origin.unclear_classes:
        raise ValueError(samples.origin.unclear_classes)


def _calibrate(
    head: "Head",
    rows: Tensor,
    labels: Tensor | None,
    groups: Tensor | None,
    by_class: bool,
    lasting_notes: dict[str, str] | None = None,
    taught: list[int] | None = None,
) -> Tensor | None:
    """Calibrate `head`, and return whether its own labels are right, where that can be told.

    `lasting_notes` were found in the source of some rows. They still hold, and have been issued.
    """
    settings = by_class, head.alpha, head.backend
    fitted, overall, held_out, is_right = conformal.calibrate(
        head.require_fitted(), head.held_out, rows, labels, *settings, groups, taught
    )
    head.fitted = fitted
    head.calibration = overall
    head.held_out = held_out.replace(notes=(lasting_notes or {}) | (held_out.notes or {}) or None)
    return is_right


def _groups_of(head: "Head", samples: Samples) -> Tensor | None:
    return None if samples.groups is None else encode_groups(samples.groups).to(head.device)


def _joined_groups(old: Tensor | None, n_old: int, new: Tensor | None, n_new: int) -> Tensor | None:
    """Return the groups of old and new calibration rows. A row with none gets one of its own."""
    given = old if old is not None else new
    if given is None:
        return None
    own = -1 - torch.arange(n_old + n_new, device=given.device)
    groups = torch.cat([own[:n_old] if old is None else old, own[n_old:] if new is None else new])
    return groups.where(groups >= 0, own)


def _calibrate_on_share(
    head: "Head", samples: Samples, split: Split, numbering: Numbering, by_class: bool
) -> None:
    """Calibrate on the held-out samples, and check that they are apart from the fitted ones."""
    found = check_independence(head.require_fitted(), split.has_overlap, head.backend)
    calibrate(head, replace(samples.select(split.is_held_out), warnings=found), numbering, by_class)
    if head.held_out and (head.provenance.classes.trusts_logits or head.fitted_layer):
        # Only for the summary. It cannot be tested, so a warning would come on clean input too.
        notes = with_warnings(head.held_out.notes, [make_warning("maybe_trained_on")])
        head.held_out = head.held_out.replace(notes=notes)


def _require_classes(samples: Samples, classes: ClassMap) -> Tensor:
    """Return the labels of samples that are to be taught, or raise an error if there are none."""
    if classes.is_multi_label:
        raise ValueError("the head has no classes, as its samples had several labels; fit it anew")
    source = samples.source
    if samples.targets is None and samples.files is not None and source is not None:
        raise ValueError(f"{source} has no class folders; put the images in {source}/CLASS/")
    labels = classes.encode(samples)
    if labels is None:
        raise ValueError(
            f"{source or 'the data'} has no labels; give each sample one class, in a file by "
            "labels=, --labels or --label-column"
        )
    return labels


def _require_same_groups(head: "Head", samples: Samples, labels: Tensor) -> None:
    """Raise an error if a class that was never named would get the samples of another."""
    rule = LabelRule.for_samples(head, samples, "data")
    for label, name in head.class_names.items():
        if not (UNNAMED_GROUP.fullmatch(name) and (is_member := labels == label).any()):
            continue
        is_recognised = rule.judge_samples(samples.select(is_member)).label == label
        if is_recognised.float().mean() < LEAST_RECOGNISED:
            raise ValueError(
                f"the head has a class {name} from an earlier discover, and takes most of these "
                "samples for something else; give them another name, or merge them with partial_fit"
            )


def _hold_out_new_classes(head: "Head", samples: Samples, labels: Tensor) -> Tensor:
    """Return a mask of a share of each new class, but of no more than an old class has."""
    is_held_out = torch.zeros_like(labels, dtype=torch.bool)
    if head.held_out is None:
        return is_held_out
    usual = len(head.held_out.labels) // len(head.held_out.labels.unique())
    is_new = (labels >= 0) & ~torch.isin(labels, labels.new_tensor(head.classes))
    may_split = is_new & (count_occurrences(labels) >= FEWEST_TO_SPLIT)
    new = replace(samples.without_embeddings(), targets=labels.numpy()).select(may_split)
    is_held_out[may_split] = hold_out(new, HELD_OUT_SHARE, head.seed, usual).is_held_out
    return is_held_out


def _tell_of_lessons(
    head: "Head", samples: Samples, labels: Tensor, is_held_out: Tensor, old_classes: Sequence[int]
) -> None:
    """Give a note on each class that was taught, and on how its held-out samples fare."""
    class_names = head.class_names
    for label in labels[labels >= 0].unique().tolist():
        name = class_names[label]
        count = int(((labels == label) & ~is_held_out).sum())
        held_out = samples.select((labels == label) & is_held_out).embeddings
        if label not in old_classes and UNNAMED_GROUP.fullmatch(name):
            note("unnamed_group", name=name)
        if len(held_out) == 0:
            note(
                "added_to_class" if label in old_classes else "taught_class", name=name, count=count
            )
            continue
        rejected = int(judge_by_bank(head, held_out).unknown.sum())
        facts = {"name": name, "count": count, "held_out": len(held_out), "rejected": rejected}
        note("taught_and_calibrated", **facts)
    is_any_new = not set(labels[labels >= 0].tolist()) <= set(old_classes)
    if head.is_calibrated and is_any_new:
        note("taught_not_covered")


def _is_right(rule: LabelRule, samples: Samples) -> Tensor | None:
    """Return whether each sample of a fitted class gets its label, on all ranks."""
    truth = rule.classes.encode(samples)
    if truth is None:
        return None
    is_fitted_class = torch.isin(truth, truth.new_tensor(rule.classes.fitted))
    is_right = cast(Tensor, rule.is_right(samples))[is_fitted_class]
    return torch.cat(all_gather(is_right)) if rule.head.sharded else is_right


def _save_accuracy(rule: LabelRule, is_right: Tensor | None, description: str) -> None:
    """Store how many samples got the right label, for `summary`."""
    if is_right is not None and len(is_right) > 0 and len(rule.classes.fitted) > 1:
        accuracy = Accuracy.of(is_right, description)
        update_provenance(rule.head, accuracy=accuracy, accuracy_state=label_state(rule))


def _check_final_layer(head: "Head", found: FoundEmbedding) -> None:
    """Warn if a layer that the user gave to `Fused` is not the network's final one."""
    layer = head.fitted_layer
    output, embeddings, _ = found.outputs
    if layer is None or found.source.output != "logits" or len(output) == 0:
        return
    if found.linear and is_close(found.linear.weight, layer.weight, 0):
        return
    if not fit_output([layer(upcast(embeddings.to(head.device)))], output, LINEAR_TOLERANCE):
        warn("other_final_layer")


def _head_reason(head: "Head", found: FoundEmbedding, is_set_aside: bool) -> str:
    """Return why the head is of its kind, as the end of a sentence."""
    if not head.is_default or head._kind not in ("Fused", "GEVC"):
        return "as requested"
    if head._kind == "GEVC":
        return "since there are neither logits to read nor labels that form clusters"
    if head.fitted_layer:
        return "since a linear layer reproduces the logits"
    if is_set_aside:
        return "by the labels alone, since the logits do not know these classes"
    if found.source.output == "embedding":
        return "by the labels alone, since there are no logits"
    return "by the labels alone, since no linear layer makes two or more logits from the embedding"


def _count_classes(labels: Tensor | None) -> int:
    return 0 if labels is None else len(labels[labels >= 0].unique())
