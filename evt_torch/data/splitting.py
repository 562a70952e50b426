"""Holding out a share of known samples, to calibrate on. Every interface splits with this."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import from_array, upcast
from .arrays import as_texts, has_several
from .features import Features

COMPARED_ROWS = 256  # from the start; independent columns never agree on so many
FEWEST_COMPARED = 20
SAME_VALUES = 1 - 1e-6  # a correlation; it survives float32 and the scaling of each column


class Split(NamedTuple):
    """The mask of the samples that are held out. They are the last ones if the rows overlap."""

    is_held_out: Tensor
    has_overlap: bool


def as_share(calibration: Any, by_class: bool) -> float | None:
    """Return the argument `calibration` of a fit if it is a share, and None if it is data."""
    if by_class and calibration is None:
        raise ValueError("by_class=True needs calibration data; pass it as calibration=")
    if not isinstance(calibration, Real):
        return None
    if not 0 < float(calibration) < 1:
        raise ValueError(
            f"calibration={calibration!r} is not a fraction between 0 and 1; to hold out a fifth "
            "of the data, use calibration=0.2"
        )
    return float(calibration)


def hold_out(
    samples: Features, share: float, seed: int, most_per_class: int | None = None
) -> Split:
    """Pick a random `share` of each class. Every class keeps a sample outside it.

    A group is picked whole, and counts as one sample of the class of its first.
    """
    n = len(samples)
    first = member_of = np.arange(n)
    if samples.groups is not None:
        _, first, member_of = np.unique(samples.groups, return_index=True, return_inverse=True)
    with torch.device("cpu"):
        is_picked = _pick(_class_indices(samples)[first], share, seed, most_per_class)
        if samples.groups is not None:
            _keep_each_class(is_picked, torch.from_numpy(member_of), _class_indices(samples))
        is_held_out = is_picked[member_of]
        first_rows = upcast(from_array(samples.embeddings[:COMPARED_ROWS]).cpu())
        has_overlap = samples.groups is None and are_windows(first_rows.numpy())
        if has_overlap:  # a random window would have its neighbours in the bank
            is_held_out = torch.arange(n, device="cpu") >= n - int(is_held_out.sum())
    return Split(is_held_out, has_overlap)


def _keep_each_class(is_picked: Tensor, member_of: Tensor, classes: Tensor) -> None:
    """Put a group back for each class that only the picked groups have."""
    while (is_lost := ~torch.isin(classes, classes[~is_picked[member_of]])).any():
        is_picked[member_of[is_lost][0]] = False


def _class_indices(samples: Features) -> Tensor:
    """Return each sample's place in the sorted classes. With no clear classes, all have 0."""
    targets = samples.targets
    if targets is None or has_several(targets):
        return torch.zeros(len(samples), dtype=torch.int64, device="cpu")
    # As text, since names may stand beside -1.
    comparable = as_texts(targets) if targets.dtype == object else targets
    return torch.from_numpy(np.unique(comparable, return_inverse=True)[1])


def _pick(classes: Tensor, share: float, seed: int, most_per_class: int | None) -> Tensor:
    """Return a mask of every 1 / `share`-th item, once those are shuffled and sorted by class.

    What rounding takes from one class goes to the next, so small classes are not all passed over.
    """
    n = len(classes)
    order = torch.randperm(n, generator=torch.Generator().manual_seed(seed % 2**63), device="cpu")
    classes, by_class = classes[order].sort(stable=True)
    is_picked = (torch.arange(n + 1, dtype=torch.float64, device="cpu") * share).floor().diff() > 0
    is_picked &= torch.isin(classes, classes[~is_picked])
    if most_per_class is not None:
        picked_before = is_picked.cumsum(dim=0) - is_picked.long()
        class_start = torch.searchsorted(classes, classes)
        is_picked &= picked_before - picked_before[class_start] < most_per_class
    return is_picked[order[by_class].argsort()]


def are_windows(rows: np.ndarray) -> bool:
    """Return whether each row repeats values of the one before it, in other columns."""
    if len(rows) < FEWEST_COMPARED:
        return False
    earlier = _unit_columns(rows[:-1])
    later = _unit_columns(rows[1:])
    for column in 0, -1:  # a window may list its oldest value first or last
        is_same = later[:, column] @ earlier > SAME_VALUES
        is_counter = is_same[column]  # it agrees with its own past, and with any other counter
        has_few_values = len(np.unique(rows[:, column])) <= 2  # rare flags agree by chance
        if is_same.any() and not (is_counter or has_few_values):
            return True
    return False


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    """Return the columns centred and of length 1, so that their products are correlations."""
    centred = rows - rows.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, 1)
