"""Examples to check an export on, from what a head has kept of its fitted data."""

from pathlib import Path

from torch import Tensor

from .._support import subsample
from ..heads import Head

CHECKED_IMAGES = 128  # enough to show one label in a hundred


def fitted_embeddings(head: Head) -> Tensor:
    """Return some of the bank's samples, as they were given to `fit`."""
    detector = head.require_fitted()
    points = detector.bank.points(subsample(detector.bank.positions.argsort(), CHECKED_IMAGES))
    return detector.normalizer.restore(points).float()


def fitted_images(head: Head) -> list[Path]:
    """Return some of the fitted files, as far as they are at hand."""
    training = head.provenance.training
    if training is None:
        return []
    paths = [Path(training.root, file) for file in subsample(training.files, CHECKED_IMAGES)]
    return [path for path in paths if path.is_file()]
