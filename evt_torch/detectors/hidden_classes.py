"""How well an embedding shows unknowns, judged on known classes alone.

A quarter of the classes is hidden at a time. Their rows are scored as `Fused` with no layer would
score them, and compared with the other rows, each left out in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._support import hash_integers, rank_among_equals, squared_distances, upcast
from ..data.spec.joining import Joining, Part, join_parts
from .fused.mahalanobis import CentreMatches, ClassMoments, Mahalanobis
from .fused.terms import KNN, WITHOUT_LOGITS, standardization, weighted_terms

FOLDS = 4
JITTER = 1e-10  # of a squared length; it lets rows that are copies be factorised
FEWEST_CLASSES = 3  # so that two are left to tell apart
FEWEST_PER_CLASS = 4  # rows; fewer show too little of how a class varies
NEEDED = (
    f"{FEWEST_CLASSES} classes of {FEWEST_PER_CLASS} images or more, from different groups if any"
)
ENOUGH_PER_CLASS = 8  # rows; where the trial has no room for that many, it takes fewer classes


class HiddenClass(NamedTuple):
    """The `scores` of a hidden class's rows, and those of the rows that were `known` meanwhile."""

    label: int
    scores: Tensor
    known: Tensor

    def auroc(self) -> float:
        return float((self.scores[:, None] - self.known).sign().mean() + 1) / 2

    def caught(self, alpha: float) -> float:
        """Return the share that lies above the threshold which loses `alpha` of the known rows."""
        return float(upcast(self.scores > self.known.quantile(1 - alpha)).mean())


def pick_rows(
    labels: Tensor, most_rows: int, seed: int, groups: np.ndarray | None = None
) -> Tensor:
    """Return the index of the rows for a trial, which is empty if there are too few classes.

    Rows with a negative label are never picked. Of each class in each of any `groups` only one is,
    as a row that is left out would else be recognised by its siblings.
    """
    if groups is not None:
        pairs = np.stack([np.unique(groups, return_inverse=True)[1], labels.numpy()], axis=1)
        first = torch.from_numpy(np.unique(pairs, axis=0, return_index=True)[1])
        labels = torch.full_like(labels, -1).index_copy_(0, first, labels[first])
    order = hash_integers(torch.arange(len(labels), device=labels.device), seed).argsort()
    shuffled, by_class = labels[order].sort(stable=True)
    rank = rank_among_equals(shuffled)
    classes = shuffled[(rank == FEWEST_PER_CLASS - 1) & (shuffled >= 0)]
    if len(classes) < FEWEST_CLASSES:
        return order[:0]
    classes = _shuffled(classes, seed)[: most_rows // ENOUGH_PER_CLASS]
    is_picked = torch.isin(shuffled, classes) & (rank < most_rows // len(classes))
    return order[by_class][is_picked].sort().values


def hide_each_class(
    rows: Tensor, labels: Tensor, joining: Joining, chosen: Sequence[Part], seed: int
) -> list[HiddenClass]:
    """Return how each class fares while it is hidden, with the `chosen` inner parts.

    The `rows` are unjoined, and are those of `pick_rows`.
    """
    classes = _shuffled(labels.unique(), seed)
    found = []
    for fold in range(min(FOLDS, len(classes))):
        hidden = classes[fold::FOLDS]
        is_known = ~torch.isin(labels, hidden)
        # Centres that knew the hidden classes would flatter inner parts by 2 or 3 points.
        joined = join_parts(rows, joining.parts, joining.fitted(rows[is_known], chosen))
        points = _in_span(joined)
        centres, left_out = _fit_centres(points[is_known], labels[is_known], joined.shape[1])
        nearest = _distances_to_others(points)[:, is_known].amin(dim=1)
        known = _statistics(nearest[is_known], left_out)
        unknown = _statistics(nearest[~is_known], centres(points[~is_known]))
        known_scores = _score(known, known)
        scores = _score(unknown, known)
        for label in hidden.tolist():
            found.append(HiddenClass(label, scores[labels[~is_known] == label], known_scores))
    return found


def left_out_accuracy(rows: Tensor, labels: Tensor) -> float:
    """Return the share of rows that `Fused` with no layer labels rightly, each left out in turn."""
    points = _in_span(rows)
    _, left_out = _fit_centres(points, labels, rows.shape[1])
    by_centre = labels.unique()[left_out.most_aligned]
    by_row = labels[_distances_to_others(points).argmin(dim=1)]
    return max(float(upcast(given == labels).mean()) for given in (by_centre, by_row))


def _shuffled(classes: Tensor, seed: int) -> Tensor:
    return classes[hash_integers(classes, seed).argsort()]


def _in_span(rows: Tensor) -> Tensor:
    """Return the rows at length 1, with the same distances, in no more columns than rows."""
    rows = F.normalize(upcast(rows))
    if rows.shape[1] <= len(rows):
        return rows
    products = rows @ rows.T
    products.diagonal().add_(JITTER)
    return torch.linalg.cholesky(products)


def _distances_to_others(points: Tensor) -> Tensor:
    return squared_distances(points, points).sqrt().fill_diagonal_(torch.inf)


def _fit_centres(points: Tensor, labels: Tensor, width: int) -> tuple[Mahalanobis, CentreMatches]:
    """Return the centres of points that had `width` columns, and how each point lies to them."""
    moments = ClassMoments.empty(points).add(points, points, labels)
    centres = Mahalanobis.fit(moments, corrects_noise=True, width=width)
    return centres, centres.left_out(points, labels, moments)


def _statistics(nearest: Tensor, centres: CentreMatches) -> Tensor:
    by_name = {KNN: nearest, **centres.statistics}
    return torch.stack([by_name[name] for name in WITHOUT_LOGITS], dim=1)


def _score(statistics: Tensor, known: Tensor) -> Tensor:
    """Return the sum of `Fused`'s terms, for statistics that are standardised by the `known`."""
    weights, offsets = statistics.new_tensor(list(WITHOUT_LOGITS.values())).T
    mean, inverse_std = standardization(known)
    standardized = ((statistics - mean) * inverse_std).nan_to_num(0, 0, 0)
    return weighted_terms(standardized, weights, offsets).sum(dim=1)
