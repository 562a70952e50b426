"""Finding or making the training and calibration parts of a data set."""

from pathlib import Path

import torch

from .samples import Samples

TRAIN = ("train", "training")
VALIDATION = ("val", "valid", "validation")
OTHERS = ("test", "testing", "dev", "eval", "calibration")


def find_splits(root: Path) -> tuple[Path, Path | None] | None:
    """The training and validation folders, if `root` holds such parts in place of classes."""
    folders = _subfolders(root)
    train, validation = (
        next((folders[x] for x in names if x in folders), None) for names in (TRAIN, VALIDATION)
    )
    parts = folders.keys() & {*TRAIN, *VALIDATION, *OTHERS}
    # One such name among others is a class, as of vehicles.
    is_alone = len(folders) == 1 and train is not None and bool(_subfolders(train))
    if len(parts) < 2 and not is_alone:
        return None
    if train is None:
        raise ValueError(
            f"{root} holds the parts {', '.join(sorted(parts))} of a data set, and not its "
            "classes; give the folder of the training images"
        )
    return train, validation


def hold_out(samples: Samples, share: float, seed: int) -> tuple[Samples, Samples]:
    """The rest, and a random `share` of each class. Every class keeps a row in the rest."""
    n, labels = len(samples.names), samples.numbers(samples.class_names())
    order = torch.randperm(n, generator=torch.Generator().manual_seed(seed % 2**63))
    labels, by_class = (torch.zeros(n) if labels is None else labels)[order].sort(stable=True)
    is_picked = (torch.arange(n + 1, dtype=torch.float64) * share).floor().diff() > 0
    is_picked &= torch.isin(labels, labels[~is_picked])
    if not is_picked.any():
        raise ValueError(f"a share of {share:g} holds out none of the {n} samples; raise it")
    is_held_out = torch.zeros(n, dtype=torch.bool)
    is_held_out[order[by_class]] = is_picked
    return samples.where(~is_held_out), samples.where(is_held_out)


def _subfolders(root: Path) -> dict[str, Path]:
    paths = root.iterdir() if root.is_dir() else ()
    return {x.name.lower(): x for x in paths if x.is_dir() and not x.name.startswith((".", "__"))}
