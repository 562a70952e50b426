"""Whether held-out rows are of the same subjects as fitted ones, where no groups were given.

Where rows are scattered smoothly, a point's distances d to its neighbours grow so that
j log(d[j + 1] / d[j]) is about the same for every j. A few siblings, and then a gap to the rest of
the class, make the early values larger than the later ones.
"""

import torch
from torch import Tensor

from .._support import OpenSetWarning, make_warning, subsample
from ..data import Points
from ..search import Backend
from ..stats import binomial_p_value
from .copies import count_occurrences, searchable
from .detector import Detector

PROBED_ROWS = 256
MOST_SIBLINGS = (2, 4, 8, 16, 32)  # each is tried, with at least as many later neighbours
# Of early values to later ones, for most rows. 35 clean sets of real embeddings stay below 1.1.
LEAST_RATIO = 1.25
SIGNIFICANCE = 1e-4  # for each try


def check_subjects(detector: Detector, points: Points, backend: Backend) -> list[OpenSetWarning]:
    """Return a warning if most of these held-out `points` have a few siblings in the bank."""
    # A table's values come in steps, and so do its distances.
    if detector.normalizer.method != "l2":
        return []
    whole = searchable(detector, backend)
    probed = subsample(torch.arange(len(points.rows), device=points.rows.device), PROBED_ROWS)
    k = min(2 * MOST_SIBLINGS[-1] + 1, len(whole))
    matches = whole.nearest(points.select(probed), k)
    distances = matches.distance.cpu()
    class_sizes = count_occurrences(detector.bank.labels)[matches.row].cpu()
    is_distinct = distances[:, 0] > 0
    for siblings in MOST_SIBLINGS:
        ratios = _early_to_late(distances[is_distinct], class_sizes[is_distinct], siblings)
        if len(ratios) == 0 or ratios.median() < LEAST_RATIO:
            continue
        if binomial_p_value(int((ratios > 1).sum()), len(ratios), 0.5) < SIGNIFICANCE:
            return [make_warning("same_subjects")]
    return []


def _early_to_late(distances: Tensor, class_sizes: Tensor, siblings: int) -> Tensor:
    """Return the ratio for each row whose class is large enough to show it."""
    rank = torch.arange(1, distances.shape[1], device=distances.device)
    spacings = rank * distances.log().diff(dim=1)
    is_late = (rank > siblings) & (rank < class_sizes[:, None] / 2)  # and not at the class's edge
    n_late = is_late.sum(dim=1)
    ratios = spacings[:, :siblings].mean(dim=1) / ((spacings * is_late).sum(dim=1) / n_late)
    return ratios[(n_late >= siblings) & ratios.isfinite()]
