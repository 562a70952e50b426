"""The images, class splits and networks of the TinyImageNet open-set benchmark.

The splits and the weights are those of Vaze et al., "Open-Set Recognition: A Good Closed-Set
Classifier is All You Need?" (ICLR 2022). The images are under ImageNet's terms of use.
"""

import ast
import shutil
from collections import OrderedDict
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

import torch
from torch import nn
from torch.hub import download_url_to_file

import evt_torch as evt

IMAGES_URL = "https://cs231n.stanford.edu/tiny-imagenet-200.zip"
REPOSITORY_URL = (
    "https://raw.githubusercontent.com/sgvaze/osr_closed_set_all_you_need/"
    "3258f058d4fd75cb88e23d0bd638d24b629e60d3"
)
SPLITS_FILE = "data/open_set_splits/osr_splits.py"
WEIGHTS_FILE = "pretrained_weights/tinyimagenet_{split}.pth"
# The files that are needed of that repository, and how their SHA-256 hashes begin.
REPOSITORY_FILES = {
    SPLITS_FILE: "51ad5cbc65c7c1f9",
    WEIGHTS_FILE.format(split=0): "d70ecf22bd42a550",
    WEIGHTS_FILE.format(split=1): "fdc69e26cf5a97c2",
    WEIGHTS_FILE.format(split=2): "676d57a694d3cd24",
    WEIGHTS_FILE.format(split=3): "8550d292f6455494",
    WEIGHTS_FILE.format(split=4): "d04095c9641266ec",
}

CHANNELS = (64, 64, 128, 128, 128, 128, 128, 128, 128)
LEAKY_SLOPE = 0.2
PREPROCESSING = evt.Preprocessing(
    resize=(64, 64), crop=None, mean=(0.4914, 0.4822, 0.4465), std=(0.2023, 0.1994, 0.2010)
)


class Split(NamedTuple):
    """Holds the images of one split. A label is the number of the network's output."""

    train: list[tuple[Path, int]]
    known: list[tuple[Path, int]]
    unknown: list[Path]


def download_images(cache: Path) -> Path:
    """Download and unpack the images, unless that is done, and return their folder."""
    folder = cache / "tiny-imagenet-200"
    if folder.is_dir():
        return folder
    archive = cache / "tiny-imagenet-200.zip"
    _download(IMAGES_URL, archive, None, "--images")
    draft = cache / "unpacking"  # so that an interrupted run leaves no half of the images
    try:
        with ZipFile(archive) as opened:
            opened.extractall(draft)
    except BadZipFile as error:
        raise ValueError(f"{archive} is damaged ({error}); delete it, and run again") from error
    (draft / folder.name).rename(folder)
    shutil.rmtree(draft)
    archive.unlink()
    return folder


def download_repository(cache: Path) -> Path:
    """Download the splits and the weights, unless that is done, and return their folder."""
    folder = cache / "repository"
    for name, sha256 in REPOSITORY_FILES.items():
        _download(f"{REPOSITORY_URL}/{name}", folder / name, sha256, "--repository")
    return folder


def _download(url: str, path: Path, sha256: str | None, flag: str) -> None:
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        download_url_to_file(url, str(path), hash_prefix=sha256)
    except (OSError, RuntimeError) as error:  # the latter for a wrong hash
        raise ValueError(f"cannot download {url} ({error}); give a local copy as {flag}") from error


def read_known_classes(repository: Path) -> list[list[int]]:
    """Return the known classes of each split, as positions among the sorted class folders."""
    # The file is one assignment of a literal. It is parsed, so that no downloaded code runs.
    _, _, literal = (repository / SPLITS_FILE).read_text("utf-8").partition("=")
    return ast.literal_eval(literal.strip())["tinyimagenet"]


def list_split(images: Path, known_classes: list[int]) -> Split:
    """List the training images of the known classes, and all validation images, which test."""
    class_names = sorted(path.name for path in (images / "train").iterdir() if path.is_dir())
    if len(class_names) <= max(known_classes):
        raise ValueError(f"{images} has only {len(class_names)} classes; give tiny-imagenet-200")
    label_of = {class_names[position]: label for label, position in enumerate(known_classes)}

    split = Split([], [], [])
    for name, label in label_of.items():
        paths = sorted((images / "train" / name).rglob("*.JPEG"))
        split.train.extend((path, label) for path in paths)
    for line in (images / "val" / "val_annotations.txt").read_text("utf-8").splitlines():
        file_name, name, *_ = line.split()
        path = images / "val" / "images" / file_name
        if name in label_of:
            split.known.append((path, label_of[name]))
        else:
            split.unknown.append(path)
    return split


def build_network(n_classes: int) -> nn.Sequential:
    """Build the network of nine convolutions, under the names that the checkpoints use."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    inputs = 3
    for number, outputs in enumerate(CHANNELS, start=1):
        stride = 2 if number % 3 == 0 else 1
        layers[f"conv{number}"] = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        layers[f"bn{number}"] = nn.BatchNorm2d(outputs)
        layers[f"activation{number}"] = nn.LeakyReLU(LEAKY_SLOPE)
        inputs = outputs
    layers["pool"] = nn.AdaptiveAvgPool2d(1)
    layers["flatten"] = nn.Flatten()
    layers["fc"] = nn.Linear(inputs, n_classes, bias=False)
    return nn.Sequential(layers)


def load_network(repository: Path, split: int) -> nn.Sequential:
    """Return the trained network of this `split`."""
    path = repository / WEIGHTS_FILE.format(split=split)
    saved = torch.load(path, map_location="cpu", weights_only=True)
    weights = {name.removeprefix("module."): tensor for name, tensor in saved.items()}
    # The checkpoints hold a tenth BatchNorm, which the network never calls.
    weights = {name: tensor for name, tensor in weights.items() if not name.startswith("bn10.")}
    network = build_network(len(weights["fc.weight"]))
    network.load_state_dict(weights)
    return network.eval()
