"""`evt-torch demo`: the whole workflow on scikit-learn's handwritten digits, with no download."""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure, SubFigure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

from .. import plots
from ..classifier import attach
from ..data import Prediction
from ..heads.loading import default_head
from ..plots.style import colour
from ..saving.files import atomic_write, require_writable

PICTURE_TYPES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


KNOWN_DIGITS = 6
EPOCHS = 20
BATCH_SIZE = 32


GRID = (2, 8)


def demo(arguments: argparse.Namespace) -> None:
    """Train a small CNN, attach a head, print how it does and draw the picture."""
    head = default_head(alpha=arguments.alpha)
    require_writable(arguments.output)
    if arguments.output.suffix.lower() not in PICTURE_TYPES:
        raise ValueError(f"cannot draw to {arguments.output}; use {', '.join(PICTURE_TYPES)}")

    torch.manual_seed(arguments.seed)
    splits = load_splits()
    print(f"Training a CNN on {len(splits.train.labels)} images of digits 0-{KNOWN_DIGITS - 1} ...")
    cnn = train_cnn(splits.train)

    model = attach(cnn, head).fit(splits.train, calibration=splits.calibration)
    known = model(splits.known.images)
    unknown = model(splits.unknown.images)

    correct = known.logits.argmax(dim=1) == splits.known.labels
    print(f"Its accuracy on new digits 0-{KNOWN_DIGITS - 1} is {_share(correct)}.")
    print(f'It cannot say "unknown", so it gets every digit {KNOWN_DIGITS}-9 wrong.')
    print(f"With the default head, {type(head).__name__}, at alpha = {head.alpha:g}:")
    print(f"  known digits (0-{KNOWN_DIGITS - 1}) accepted:    {_share(~known.unknown)}")
    print(f"  unknown digits ({KNOWN_DIGITS}-9) detected:  {_share(unknown.unknown)}")
    draw(splits, known, unknown, head.threshold, arguments.output)
    print(f"Picture: {arguments.output}")


def _share(flags: Tensor) -> str:
    return f"{int(flags.sum())} of {len(flags)} ({flags.float().mean():.1%})"


class Digits(NamedTuple):
    images: Tensor
    labels: Tensor


class Splits(NamedTuple):
    train: Digits
    calibration: Digits
    known: Digits
    unknown: Digits


def load_splits() -> Splits:
    """Return the digits below `KNOWN_DIGITS` in a random 2 : 1 : 1 split, and all the others."""
    data = load_digits()
    images = torch.tensor(data.images, dtype=torch.float32)[:, None] / 16
    labels = torch.tensor(data.target)
    order = torch.randperm(len(labels))
    known = order[labels[order] < KNOWN_DIGITS]
    unknown = order[labels[order] >= KNOWN_DIGITS]
    parts = (*known.tensor_split([len(known) // 2, len(known) * 3 // 4]), unknown)
    return Splits(*(Digits(images[rows], labels[rows]) for rows in parts))


def train_cnn(digits: Digits) -> nn.Module:
    """Train a CNN with two convolutions on `digits`, and return it in eval mode."""
    cnn = nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(32 * 4 * 4, KNOWN_DIGITS)),
    )
    optimizer = torch.optim.Adam(cnn.parameters(), lr=1e-3)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(digits.labels)).split(BATCH_SIZE):
            optimizer.zero_grad()
            F.cross_entropy(cnn(digits.images[rows]), digits.labels[rows]).backward()
            optimizer.step()
    return cnn.eval()


def draw(
    splits: Splits, known: Prediction, unknown: Prediction, threshold: float, path: Path
) -> None:
    """Draw the scores and some verdicts to `path`."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(4, 5))
    left, top, bottom = map(figure.add_subfigure, (grid[:, 0], grid[0, 1], grid[1, 1]))
    plots.histogram(known.score, unknown.score, threshold=threshold, ax=left.subplots())
    _examples(top, splits.known, known, f"Known digits: {1 - _rejected(known):.0%} accepted")
    _examples(bottom, splits.unknown, unknown, f"Unknown digits: {_rejected(unknown):.0%} detected")
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=110)


def _rejected(prediction: Prediction) -> float:
    return float(prediction.unknown.float().mean())


def _examples(panel: SubFigure, digits: Digits, prediction: Prediction, title: str) -> None:
    """Show the first images of the shuffled split, so that mistakes appear at their true rate."""
    panel.suptitle(title)
    cells = zip(panel.subplots(*GRID).flat, digits.images, prediction.label.tolist(), strict=False)
    for axes, image, label in cells:
        axes.imshow(image[0].numpy(), cmap="gray_r")
        axes.set_title(
            "unknown" if label < 0 else str(label), color=colour(label < 0), fontsize=9, pad=3
        )
        axes.set(xticks=[], yticks=[])
