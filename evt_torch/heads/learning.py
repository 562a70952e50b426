"""The ways in which a head learns. Each takes its `Parts` and returns new ones.

Nothing here changes a head, so a call that fails leaves no trace. Buffers that were made under
inference mode could not be loaded into, so each call switches that off.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._support import warn_of, whole_number
from ..data import Data, Features
from ..detectors import BankUpdate, Detector, add_rows, check_lone_rows, remove_class, remove_rows
from ..detectors.adaptation.learning import (
    drop_rows,
    is_misled_by_traffic,
    keep_rows,
    learn,
    without_calibration_rows,
)
from ..detectors.building import fit_detector, without_near_duplicates
from ..labels import Numbering
from .calibrating import are_labelled_rightly, calibrate_on_share, recalibrate, with_accuracy
from .parts import Parts
from .planning import Plan, require_clear_classes


def finish_fit(parts: Parts, plan: Plan, numbering: Numbering, by_class: bool) -> Parts:
    """Calibrate a new fit on what it held out, or else measure its labels on its own samples."""
    if plan.split is not None:
        return calibrate_on_share(parts, plan.samples, plan.split, numbering, by_class)
    labeler = parts.labeler_for(plan.samples, numbering)
    if not labeler.reads_logits:  # the bank's labels are measured better, by leaving each one out
        return parts
    is_right = are_labelled_rightly(parts, labeler, plan.samples)
    description = "fitted samples, which the network may have trained on"
    return with_accuracy(parts, labeler, is_right, description)


@torch.inference_mode(False)
def add(parts: Parts, samples: Features, numbering: Numbering) -> Parts:
    """Add `samples`, of known classes or new ones."""
    detector = parts.detector.require_unsharded("add to")
    require_clear_classes(samples)
    classes = parts.classes(numbering).extended(samples)
    training = parts.provenance.training
    training = training and training.extended(samples, detector.history.n_rows)
    update = add_rows(detector, samples, classes.encode(samples))._replace(match=classes.match)
    return _refit(parts, update).remembering(classes=classes, training=training)


@torch.inference_mode(False)
def forget(parts: Parts, label: int | str | None, positions: Data | None) -> Parts:
    """Remove the class with this `label` or name, or else the samples at these `positions`."""
    detector = parts.detector.require_unsharded("change")
    if (label is None) == (positions is None):
        raise TypeError("forget takes either a class or positions=; pass one of them")
    if positions is not None:
        update = remove_rows(detector, positions)
        return _refit(parts, update) if len(update.bank) < len(detector.bank) else parts
    if isinstance(label, str):
        label = parts.classes().find(label)
    return _refit(parts, remove_class(detector, whole_number("label", label)))


@torch.inference_mode(False)
def adapt(parts: Parts, embeddings: dict[str, Tensor]) -> Parts:
    """Learn a second score from more `embeddings`, which are "unknown" or "traffic"."""
    detector = keep_rows(parts.detector, embeddings)
    held_out = parts.held_out
    if held_out is not None:
        detector = without_calibration_rows(detector, held_out.rows, parts.backend)
    detector = learn(detector, parts.backend)
    if held_out and "traffic" in embeddings and is_misled_by_traffic(held_out.rows, detector):
        examples = {kind: rows for kind, rows in embeddings.items() if kind != "traffic"}
        return adapt(parts, examples) if examples else parts
    return recalibrate(replace(parts, detector=detector))


@torch.inference_mode(False)
def reset_adaptation(parts: Parts, kinds: list[str]) -> Parts:
    """Drop what `adapt` was given of these `kinds`."""
    if parts.detector.adaptation is None:
        return parts
    return _relearn(parts, drop_rows(parts.detector, kinds))


def _refit(parts: Parts, update: BankUpdate) -> Parts:
    """Fit on an updated bank, warn of flaws in it that are new, and keep what `adapt` was given."""
    detector = fit_detector(update, parts.method)
    detector, update = without_near_duplicates(detector, update, parts.method)
    warn_of(update.warnings, known=update.history.notes or ())
    if not (parts.calibrator.is_calibrated or check_lone_rows(parts.detector.bank, parts.alpha)):
        warn_of(check_lone_rows(detector.bank, parts.alpha))
    detector = detector.with_warnings(update.warnings)
    return _relearn(parts, detector.replace(adaptation=parts.detector.adaptation), update)


def _relearn(parts: Parts, detector: Detector, update: BankUpdate | None = None) -> Parts:
    """Bring the second score and the calibration into line with a changed `detector`."""
    return recalibrate(replace(parts, detector=learn(detector, parts.backend)), update)
