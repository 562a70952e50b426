"""Noticing calibration labels that are numbered otherwise than the fitted ones."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support import OpenSetWarning, make_warning
from ..stats import LabelMatch, match_labels

NO_CLASS = -2  # for rows whose class the bank lacks, where their own label names another
FEWEST_ROWS = 30  # with fewer, right labels can look like noise
LEAST_KNOWN_SHARE = 0.5  # if most labels are of no fitted class, they are numbered otherwise
# One label for all rows is a dummy, unless the head agrees with it this often.
DUMMY_AGREEMENT = 0.5
DUMMY_TIMES_CHANCE = 2


def correct_labels(
    given: Tensor, predicted: Tensor, fitted: Sequence[int], labels_cluster: Callable[[], bool]
) -> tuple[Tensor, list[OpenSetWarning]]:
    """Return the labels as the bank numbers them, and a warning if that is not as `given`.

    Args:
        predicted: The head's own label for each sample.
        fitted: The head's classes.
        labels_cluster: Returns whether fitted samples mostly have their nearest one's label.
    """
    if len(given) == 0:
        return given, []
    classes = given.new_tensor(fitted)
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
            first = examples[0]
            example = {"given": int(given[first]), "label": int(renumbered[first])}
            facts = {"count": int(is_moved.sum()), "n": len(given), **example}
            return renumbered, [make_warning("renumbered_labels", **facts)]

    agreement = float((given == predicted).float().mean())
    least_agreement = min(DUMMY_TIMES_CHANCE / len(classes), DUMMY_AGREEMENT)
    is_dummy = match.relation == "single" and agreement < least_agreement
    is_noise = is_dummy or match.relation in ("unrelated", "grouped")
    is_mostly_foreign = is_known.float().mean() < LEAST_KNOWN_SHARE
    if is_mostly_foreign or (is_noise and len(given) >= FEWEST_ROWS and labels_cluster()):
        return predicted, [make_warning("replaced_labels", agreement=agreement)]
    return given, []


def _class_of_each(labels: Tensor, classes: Tensor, match: LabelMatch) -> Tensor:
    """Return the class that `match` gives each of the `labels`, or `NO_CLASS`."""
    found = torch.full_like(labels, NO_CLASS)
    for class_index, label_index in enumerate(match.label_of):
        if 0 <= label_index < len(labels):
            found[label_index] = classes[class_index]
    return found
