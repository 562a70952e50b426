"""CIFAR-100 as tensors, split into known and unknown classes."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.datasets import CIFAR100, ImageFolder
from tqdm.auto import tqdm

SIDE = 32
KNOWN_SHARE = 0.8
CALIBRATION_SHARE = 3 / 8


class Images(NamedTuple):
    """`pixels` is uint8 `(n, 3, 32, 32)`; `labels` is int64 `(n,)`."""

    pixels: Tensor
    labels: Tensor

    def take(self, rows: Tensor) -> "Images":
        return Images(self.pixels[rows], self.labels[rows])


@dataclass(frozen=True)
class Split:
    """Four disjoint sets. Labels index `classes`, and are -1 in `unknown`."""

    classes: list[str]
    train: Images
    calibration: Images
    known: Images
    unknown: Images
    held_out: tuple[Images, Images]
    """The training and test images of the other classes, under their labels among all 100."""

    def parts(self) -> dict[str, Images]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Images)}


def fingerprint(*tensors: Tensor) -> str:
    """Return a short name for the tensors' contents, so that a cache cannot go stale."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()[:12]


def download(root: Path) -> tuple[list[str], Images, Images]:
    """Return the class names, training images and test images of torchvision's download."""
    try:
        train, test = (CIFAR100(str(root), train=flag, download=True) for flag in (True, False))
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"cannot download CIFAR-100 to {root} ({error}); pass class folders with --data"
        ) from error
    return train.classes, _images(train.data, train.targets), _images(test.data, test.targets)


def read_folders(root: Path) -> tuple[list[str], Images, Images]:
    """Return the class names, training images and test images in `root/train` and `root/test`."""
    if not ((root / "train").is_dir() and (root / "test").is_dir()):
        raise ValueError(f"{root} must hold train/CLASS/*.png and test/CLASS/*.png; check --data")
    train, test = (ImageFolder(root / name, is_valid_file=_is_image) for name in ("train", "test"))
    odd = sorted(set(train.classes) ^ set(test.classes))
    if odd:
        raise ValueError(f"the classes {odd} are in only one of train/ and test/ under {root}")
    return train.classes, _decode(train), _decode(test)


def choose_known(names: list[str], seed: int) -> list[str]:
    """Return a seeded 80% of the class names."""
    order = torch.randperm(len(names), generator=torch.Generator().manual_seed(seed))
    return sorted(names[index] for index in order[: int(KNOWN_SHARE * len(names))])


def split(names: list[str], train: Images, test: Images, known: list[str], seed: int) -> Split:
    """Train on the known classes; divide the test images into calibration, known and unknown."""
    missing = sorted(set(known) - set(names))
    if missing:
        raise ValueError(f"the data lacks the backbone's classes {missing}; check --data")
    if not 2 <= len(known) < len(names):
        raise ValueError(
            f"{len(known)} of {len(names)} classes are known; use data with at least "
            "two known classes and one unknown"
        )
    relabel = torch.tensor([known.index(name) if name in known else -1 for name in names])
    lessons, exams = (part.take(relabel[part.labels] < 0) for part in (train, test))
    train, test = (Images(part.pixels, relabel[part.labels]) for part in (train, test))
    seen = test.take(test.labels >= 0)
    order = torch.randperm(len(seen.labels), generator=torch.Generator().manual_seed(seed))
    cut = round(CALIBRATION_SHARE * len(order))
    return Split(
        classes=known,
        train=train.take(train.labels >= 0),
        calibration=seen.take(order[:cut]),
        known=seen.take(order[cut:]),
        unknown=test.take(test.labels < 0),
        held_out=(lessons, exams),
    )


def _is_image(path: str) -> bool:
    file = Path(path)
    return not file.name.startswith(".") and file.suffix.lower() in {".png", ".jpg", ".jpeg"}


def _decode(folder: ImageFolder) -> Images:
    paths = tqdm([path for path, _ in folder.samples], desc="reading", unit="image", disable=None)
    pixels = [np.asarray(folder.loader(path).resize((SIDE, SIDE))) for path in paths]
    return _images(np.stack(pixels), folder.targets)


def _images(pixels: np.ndarray, labels: list[int]) -> Images:
    return Images(torch.from_numpy(pixels).permute(0, 3, 1, 2), torch.tensor(labels))
