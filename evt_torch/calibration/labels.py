"""Checking the labels of calibration rows against those that the head gives them."""

import torch
from torch import Tensor

from ..fitting.state import FittedState
from ..labels.matching import LabelMatch, match_labels

NO_CLASS = -2  # for rows whose class the bank lacks, where their own label names another
FEWEST_ROWS = 30  # with fewer, right labels can look like noise
LEAST_KNOWN_SHARE = 0.5  # if most labels are of no fitted class, they are numbered otherwise
# One label for all rows is a dummy, unless the head agrees with it this often.
DUMMY_AGREEMENT = 0.5
DUMMY_TIMES_CHANCE = 2
CLUSTERING = 0.5  # of the way from chance to full agreement between neighbours

_REMEDY = "number the classes as for fit; with ImageFolder, both need the same subfolders"


def correct_labels(
    given: Tensor, predicted: Tensor, fitted: FittedState
) -> tuple[Tensor, dict[str, str]]:
    """Return the labels as the bank numbers them, and a finding if that is not as `given`.

    `predicted` holds the head's own label for each row.
    """
    if not fitted.history.labelled or len(given) == 0:
        return given, {}
    classes = given.new_tensor(fitted.history.classes)
    is_known = torch.isin(given, classes)

    # The classes play the part of a network's outputs. Labels are matched by their index in a list
    # that starts with those, so that labels which are right match the output of their own number.
    labels = torch.cat([classes, given[~is_known].unique()])
    order = labels.argsort()
    index = order[torch.searchsorted(labels[order], given)]
    foreign = range(len(classes), len(labels))
    match = match_labels(index, torch.searchsorted(classes, predicted), len(classes), foreign)

    if match.relation in ("shifted", "reordered"):
        renumbered = _class_of_each(labels, classes, match)[index]
        is_moved = renumbered != given
        examples = (is_moved & (renumbered >= 0)).nonzero()[:, 0]
        if len(examples):
            text = (
                f"{int(is_moved.sum())} of the {len(given)} calibration labels are numbered "
                f"otherwise than the bank's, such as {int(given[examples[0]])} for its class "
                f"{int(renumbered[examples[0]])}, and were renumbered; {_REMEDY}"
            )
            return renumbered, {"labels": text}

    agreement = float((given == predicted).float().mean())
    least_agreement = min(DUMMY_TIMES_CHANCE / len(classes), DUMMY_AGREEMENT)
    is_dummy = match.relation == "single" and agreement < least_agreement
    is_noise = is_dummy or match.relation in ("unrelated", "grouped")
    is_mostly_foreign = is_known.float().mean() < LEAST_KNOWN_SHARE
    if is_mostly_foreign or (is_noise and len(given) >= FEWEST_ROWS and _labels_cluster(fitted)):
        text = (
            f"only {agreement:.0%} of the calibration labels are "
            f"those of the nearest bank rows, which were taken in their place; {_REMEDY}"
        )
        return predicted, {"labels": text}
    return given, {}


def _class_of_each(labels: Tensor, classes: Tensor, match: LabelMatch) -> Tensor:
    """Return the class that `match` gives each of the `labels`, or `NO_CLASS`."""
    found = torch.full_like(labels, NO_CLASS)
    for class_index, label_index in enumerate(match.label_of):
        if 0 <= label_index < len(labels):
            found[label_index] = classes[class_index]
    return found


def _labels_cluster(fitted: FittedState) -> bool:
    """Return whether bank rows mostly have their best match's label, so that others should too."""
    detector, *others = fitted.each_detector()
    if others or detector.sample_rows is None or detector.sample_matches is None:
        return False
    labels = fitted.bank.labels
    agreement = (labels[detector.sample_rows] == labels[detector.sample_matches.row]).float().mean()
    chance = (labels.unique(return_counts=True)[1] / len(labels)).square().sum()
    return bool(agreement - chance > CLUSTERING * (1 - chance))
