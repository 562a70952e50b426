"""Telling known classes that have moved together, as behind a blurred lens, from a new class.

Take a group's own mean off its samples, after whitening. Those of a new class are then mere
scatter. Those of shifted classes still point towards the means of their classes. The *structure*
of a group is how far its samples reach in the direction of their best class: 0 for the scatter
within a known class, and 1 for known samples of all classes.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._support import subsample
from ...conformal import CalibrationSet
from ...data import Data, RowSource
from ...detectors import Detector
from ...search import Backend
from .pool import TooFewKnown, Whitening, class_means, known_rows

MOST_SAMPLES = 1000  # of a group; they give its structure to within about 0.02
FEWEST_SAMPLES = 40  # fewer may all lie between a few known classes, and so pass for those
DEVIATIONS = 2  # by which a structure is lowered, as that of a small group is noisy
# Of real new classes, one in 50 has more. A strong blur leaves about this much.
LEAST_STRUCTURE = 0.12
SAME_DIRECTION = 0.4  # a cosine; most pairs of new classes have under 0.15


class ClassStructure:
    """Measures how much of the known classes' structure a set of embeddings has."""

    def __init__(
        self, detector: Detector, calibration: CalibrationSet | None, backend: Backend
    ) -> None:
        in_bank, held_out, _ = known_rows(detector, calibration, backend)
        bank = detector.bank.points(in_bank)
        _, labels = detector.bank.labels[in_bank].cpu().unique(return_inverse=True)
        self._detector = detector
        self._whiten = Whitening(bank.rows, labels, is_on_sphere=False)
        means = class_means(self._whiten(bank).rows.cpu().double(), labels)
        self._directions = F.normalize(means - means.mean(dim=0))

        known = subsample(self._whiten(held_out).rows, MOST_SAMPLES).cpu().double()
        self._known_mean = known.mean(dim=0)
        own_means = means[torch.cdist(known, means).argmin(dim=1)]
        self._of_scatter = float(self._reach(known - own_means).mean())
        self._of_classes = float(self._reach(known - self._known_mean).mean())

    @classmethod
    def of(
        cls, detector: Detector, calibration: CalibrationSet | None, backend: Backend
    ) -> "ClassStructure | None":
        """Return the structure of the detector's classes, or None if they have none to go by."""
        if len(detector.history.classes) < 2:
            return None
        try:
            found = cls(detector, calibration, backend)
        except TooFewKnown:
            return None
        return found if found._of_classes > found._of_scatter else None

    def whitened(self, embeddings: Tensor) -> Tensor:
        return self._whiten(self._detector.normalizer(embeddings)).rows.cpu().double()

    def at_least(self, rows: Tensor) -> float:
        """Return a lower bound on the structure of these `whitened` rows."""
        if len(rows) < FEWEST_SAMPLES:
            return 0.0
        reach = self._reach(rows - rows.mean(dim=0))
        lowest = float(reach.mean() - DEVIATIONS * reach.std() / math.sqrt(len(rows)))
        return (lowest - self._of_scatter) / (self._of_classes - self._of_scatter)

    def direction(self, rows: Tensor) -> Tensor:
        """Return the direction in which these `whitened` rows lie from the known ones."""
        return F.normalize(rows.mean(dim=0) - self._known_mean, dim=0)

    def _reach(self, rows: Tensor) -> Tensor:
        return (rows @ self._directions.T).amax(dim=1)


def split_off_shift(
    numbers: Tensor,
    data: Data,
    detector: Detector,
    calibration: CalibrationSet | None,
    backend: Backend,
) -> tuple[Tensor, Tensor]:
    """Return the groups' `numbers` without those that are a shift, and a mask of their samples.

    A shift often falls into several groups, so those that have moved the same way count with it.
    Where they are most of the data, which a new class seldom is, half the structure will do.
    """
    groups = [(numbers == x).nonzero()[:, 0] for x in numbers[numbers >= 0].unique()]
    structure = ClassStructure.of(detector, calibration, backend) if groups else None
    if structure is None:
        return numbers, torch.zeros_like(numbers, dtype=torch.bool)
    source = RowSource(data, numbers.device)

    def whitened(members: Tensor) -> Tensor:
        return structure.whitened(source.take(subsample(members, MOST_SAMPLES)))

    rows = list(map(whitened, groups))
    directions = torch.stack(list(map(structure.direction, rows)))
    is_shift = torch.zeros_like(numbers, dtype=torch.bool)
    for own_rows, cosines in zip(rows, directions @ directions.T, strict=True):
        alike = (cosines >= SAME_DIRECTION).nonzero()[:, 0].tolist()
        together = torch.cat([groups[number] for number in alike]).sort().values
        is_most = 2 * len(together) > len(numbers)
        least = LEAST_STRUCTURE / 2 if is_most else LEAST_STRUCTURE
        if max(map(structure.at_least, (own_rows, whitened(together)))) > least:
            is_shift[together] = True

    numbers = numbers.masked_fill(is_shift, -1)
    is_grouped = numbers >= 0
    numbers[is_grouped] = numbers[is_grouped].unique(return_inverse=True)[1]
    return numbers, is_shift
