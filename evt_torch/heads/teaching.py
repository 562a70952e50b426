"""`teach`: adding classes, and extending the calibration to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from .._support import note, subsample, warn
from ..analysis.discovery import shift
from ..analysis.discovery.candidates import UNNAMED_GROUP
from ..data import Features, hold_out
from ..detectors import count_occurrences
from ..labels import ClassMap, Numbering
from .calibrating import extend_calibration
from .learning import add
from .parts import Parts

HELD_OUT_SHARE = 0.3  # of a class that is taught; the rest has to make it known
FEWEST_TO_SPLIT = 10  # with fewer, the bank needs every sample
LEAST_RECOGNISED = 0.5  # of further samples of an unnamed class; another class gets next to none


@torch.inference_mode(False)
def teach(parts: Parts, samples: Features, numbering: Numbering, seed: int) -> Parts:
    """Add the `samples`, and calibrate for their new classes on a fraction of them.

    Samples of known classes all go to the bank. They may have been picked for being odd.
    """
    before = parts.classes(numbering)
    samples = before.with_numbers(samples)
    given = _require_classes(samples, before)
    _require_same_groups(parts, samples, given)
    is_held_out = _hold_out_new_classes(parts, samples, given, seed)
    old_parts = parts
    parts = add(parts, samples.select(~is_held_out), numbering)
    _warn_of_shifts(old_parts, samples, parts.classes())
    labels = cast(Tensor, parts.classes().encode(samples))
    if is_held_out.any():
        parts = extend_calibration(parts, samples.select(is_held_out), labels[is_held_out])
    _tell_of_lessons(parts, samples, labels, is_held_out, before.fitted)
    return parts


def _require_classes(samples: Features, classes: ClassMap) -> Tensor:
    """Return the labels of samples that are to be taught, or raise an error if there are none."""
    if classes.is_multi_label:
        raise ValueError("the head has no classes, as its samples had several labels; fit it again")
    source = samples.source
    if samples.targets is None and samples.files is not None and source is not None:
        raise ValueError(f"{source} has no class folders; put the images in {source}/CLASS/")
    labels = classes.encode(samples)
    if labels is None:
        raise ValueError(
            f"{source or 'the data'} has no labels; give each sample one class. For a file, name "
            "its labels with FeatureFile(labels=...)"
        )
    return labels


def _require_same_groups(parts: Parts, samples: Features, labels: Tensor) -> None:
    """Raise an error if a class that was never named would get the samples of another."""
    labeler = parts.labeler_for(samples, "data")
    for label, name in parts.classes().class_names().items():
        if not (UNNAMED_GROUP.fullmatch(name) and (is_member := labels == label).any()):
            continue
        is_recognised = parts.predict(samples.select(is_member), labeler).label == label
        if is_recognised.float().mean() < LEAST_RECOGNISED:
            raise ValueError(
                f"the head has a class {name} from an earlier discover, and takes most of these "
                "samples for something else; give them another name, or merge them with partial_fit"
            )


def _warn_of_shifts(parts: Parts, samples: Features, classes: ClassMap) -> None:
    """Warn of each new class whose samples have the structure of the known classes."""
    detector = parts.detector
    labels = cast(Tensor, classes.encode(samples))
    present, sizes = labels.unique(return_counts=True)
    is_large = (present >= 0) & (sizes >= shift.FEWEST_SAMPLES)
    new = [x for x in present[is_large].tolist() if x not in detector.history.classes]
    structure = shift.ClassStructure.of(detector, parts.held_out, parts.backend) if new else None
    if structure is None:
        return
    for label in new:
        members = samples.select(labels == label)
        embeddings = detector.check(subsample(members.embeddings, shift.MOST_SAMPLES))
        if structure.at_least(structure.whitened(embeddings)) > shift.LEAST_STRUCTURE:
            warn("taught_shift", name=classes.names.get(label, label))


def _hold_out_new_classes(parts: Parts, samples: Features, labels: Tensor, seed: int) -> Tensor:
    """Return a mask of a share of each new class, but of no more than an old class has."""
    is_held_out = torch.zeros_like(labels, dtype=torch.bool)
    if parts.held_out is None:
        return is_held_out
    usual = len(parts.held_out.labels) // len(parts.held_out.labels.unique())
    is_new = (labels >= 0) & ~torch.isin(labels, labels.new_tensor(parts.detector.history.classes))
    may_split = is_new & (count_occurrences(labels) >= FEWEST_TO_SPLIT)
    new = replace(samples.without_embeddings(), targets=labels.numpy()).select(may_split)
    is_held_out[may_split] = hold_out(new, HELD_OUT_SHARE, seed, usual).is_held_out
    return is_held_out


def _tell_of_lessons(
    parts: Parts, samples: Features, labels: Tensor, is_held_out: Tensor, old_classes: Sequence[int]
) -> None:
    """Give a note on each class that was taught, and on how its held-out samples fare."""
    class_names = parts.classes().class_names()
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
        rejected = int(parts.test(held_out).unknown.sum())
        facts = {"name": name, "count": count, "held_out": len(held_out), "rejected": rejected}
        note("taught_and_calibrated", **facts)
    is_any_new = not set(labels[labels >= 0].tolist()) <= set(old_classes)
    if parts.calibrator.is_calibrated and is_any_new:
        note("taught_not_covered")
