"""Noticing calibration labels that are numbered otherwise than the fitted ones."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support import OpenSetWarning, make_warning
from ..stats import LabelMatch, match_labels

NO_CLASS = -2  # for rows whose class the bank lacks, where their own label names another
FEWEST_ROWS = 30  # with fewer, right labels can look like noise
# One label for all rows is a dummy, unless the head agrees with it this often.
DUMMY_AGREEMENT = 0.5
DUMMY_TIMES_CHANCE = 2


def correct_labels(
    given: Tensor,
    predicted: Tensor,
    is_outlier: Tensor,
    fitted: Sequence[int],
    labels_cluster: Callable[[], bool],
) -> tuple[Tensor, list[OpenSetWarning]]:
    """Return the labels as the bank numbers them, and a warning if that is not as `given`.

    The samples of an unseen class keep their label, so that they never calibrate the head.

    Args:
        predicted: The head's own label for each sample.
        is_outlier: Whether each sample is unlike the fitted ones.
        fitted: The head's classes.
        labels_cluster: Returns whether fitted samples mostly have their nearest one's label.
    """
    classes = given.new_tensor(fitted)
    labels, index, sizes = given.unique(return_inverse=True, return_counts=True)
    n_outliers = index[is_outlier].bincount(minlength=len(labels))
    is_unseen = (~torch.isin(labels, classes) & (2 * n_outliers > sizes))[index]
    if is_unseen.all():
        return given, []
    if len(labels) == 1 and not torch.isin(labels, classes).any():  # as of a folder "images"
        return predicted, [make_warning("replaced_labels", agreement=0.0)]
    corrected, found = _correct(given[~is_unseen], predicted[~is_unseen], classes, labels_cluster)
    return given.masked_scatter(~is_unseen, corrected), found


def _correct(
    given: Tensor, predicted: Tensor, classes: Tensor, labels_cluster: Callable[[], bool]
) -> tuple[Tensor, list[OpenSetWarning]]:
    """Return labels that are renumbered or replaced, where the predictions show a need for it."""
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
    if is_noise and is_known.sum() >= FEWEST_ROWS and labels_cluster():
        replaced = torch.where(is_known, predicted, given)
        return replaced, [make_warning("replaced_labels", agreement=agreement)]
    return given, []


def _class_of_each(labels: Tensor, classes: Tensor, match: LabelMatch) -> Tensor:
    """Return the class that `match` gives each of the `labels`, or `NO_CLASS`."""
    found = torch.full_like(labels, NO_CLASS)
    for class_index, label_index in enumerate(match.label_of):
        if 0 <= label_index < len(labels):
            found[label_index] = classes[class_index]
    return found
