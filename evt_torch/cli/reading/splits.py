"""Finding or making the training and calibration parts of a data set."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...data.images.folders import TRAIN, VALIDATION, find_splits


def find_train_and_validation(root: Path) -> tuple[Path, Path | None] | None:
    """Return the training and validation folders, if `root` holds such parts and not classes."""
    splits = find_splits(root)
    if not splits:
        return None
    train = next((splits[name] for name in TRAIN if name in splits), None)
    validation = next((splits[name] for name in VALIDATION if name in splits), None)
    if train is None:
        raise ValueError(
            f"{root} holds the parts {', '.join(sorted(splits))} of a data set, and not its "
            "classes; give the folder of the training images"
        )
    return train, validation


def choose_held_out(n: int, targets: np.ndarray | None, share: float, seed: int) -> Tensor:
    """Return a mask of a random `share` of each class. Every class keeps a sample outside it."""
    labels = torch.zeros(n)
    if targets is not None:
        labels = torch.from_numpy(np.unique(targets, return_inverse=True)[1])
    order = torch.randperm(n, generator=torch.Generator().manual_seed(seed % 2**63))
    labels, by_class = labels[order].sort(stable=True)
    is_picked = (torch.arange(n + 1, dtype=torch.float64) * share).floor().diff() > 0
    is_picked &= torch.isin(labels, labels[~is_picked])
    if not is_picked.any():
        raise ValueError(f"a share of {share:g} holds out none of the {n} samples; raise it")
    is_held_out = torch.zeros(n, dtype=torch.bool)
    is_held_out[order[by_class]] = is_picked
    return is_held_out
