"""The demo's data and network: scikit-learn's 8 x 8 handwritten digits and a small CNN."""

from typing import NamedTuple

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

KNOWN_DIGITS = 6
EPOCHS = 20
BATCH_SIZE = 32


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
