"""Checking the labels of calibration rows against those of their nearest bank rows."""

import torch
from torch import Tensor

from ..label_matching import match_labels
from ..state import FittedState

NO_CLASS = -2  # for rows whose class the bank lacks, where their own label names another
FEWEST_ROWS = 30


def mend_labels(
    given: Tensor, nearest: Tensor, fitted: FittedState
) -> tuple[Tensor, dict[str, str]]:
    """The labels as the bank numbers them, and what to tell if that is not as `given`."""
    if not fitted.history.labelled or len(given) == 0:
        return given, {}
    classes = given.new_tensor(fitted.history.classes)
    is_known = torch.isin(given, classes)
    labels = torch.cat([classes, given[~is_known].unique()])
    order = labels.argsort()
    index = order[torch.searchsorted(labels[order], given)]
    foreign = range(len(classes), len(labels))
    match = match_labels(index, torch.searchsorted(classes, nearest), len(classes), foreign)
    remedy = "number the classes as for fit; with ImageFolder, both need the same subfolders"

    if match.relation in ("shifted", "reordered"):
        new = torch.full_like(labels, NO_CLASS)
        for output, label in enumerate(match.label_of):
            if 0 <= label < len(new):
                new[label] = classes[output]
        is_moved = new[index] != given
        if (is_moved & (new[index] >= 0)).any():
            row = (is_moved & (new[index] >= 0)).nonzero()[0, 0]
            text = (
                f"{int(is_moved.sum())} of the {len(given)} calibration labels are numbered "
                f"otherwise than the bank's, such as {int(given[row])} for its class "
                f"{int(new[index][row])}, and were renumbered; {remedy}"
            )
            return new[index], {"labels": text}
    agreement = float((given == nearest).float().mean())
    is_dummy = match.relation == "single" and agreement < 2 / len(classes) and agreement < 0.5
    is_noise = (is_dummy or match.relation in ("unrelated", "grouped")) and len(
        given
    ) >= FEWEST_ROWS
    if is_known.float().mean() < 0.5 or (is_noise and _labels_cluster(fitted)):
        text = (
            f"only {agreement:.0%} of the calibration labels are "
            f"those of the nearest bank rows, which were taken in their place; {remedy}"
        )
        return nearest, {"labels": text}
    return given, {}


def _labels_cluster(fitted: FittedState) -> bool:
    """Whether bank rows mostly have the label of their best match, so that others should too."""
    detector, *others = fitted.each_detector()
    if others or detector.sample_rows is None or detector.sample_matches is None:
        return False
    labels = fitted.bank.labels
    agreement = (labels[detector.sample_rows] == labels[detector.sample_matches.row]).float().mean()
    chance = (labels.unique(return_counts=True)[1] / len(labels)).square().sum()
    return bool(agreement - chance > 0.5 * (1 - chance))
