"""How much each traffic row looks like a member of a new class, and how much traffic to expect."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import blocks
from ..fitting.state import QUERY_BLOCK
from ..stats import binomial_p_value
from .pool import Pool

CLOSENESS_WEIGHT = 3  # beside the head's own score, which misses the classes that look alike
MAD_TO_DEVIATION = 1.4826  # for a normal distribution
FAMILIAR = 0.7  # the share of held-out rows, from the lowest score up, that few unknowns reach
SIGNIFICANCE = 0.01  # that any known class counts as frequent by chance


class Evidence(NamedTuple):
    """The evidence of the `traffic` and of the `held_out` rows, in deviations of the latter.

    `traffic_odds` and `known_odds` are the traffic rows to expect for each known row, around each
    row of the traffic and around each known row. They are higher in a class that is frequent.
    """

    traffic: Tensor
    held_out: Tensor
    traffic_odds: Tensor
    known_odds: Tensor


def weigh_evidence(pool: Pool) -> Evidence:
    """Rate each row by its neighbours' scores, and by how much nearer traffic is than known rows.

    Held-out rows are rated in the same way, and so show what known traffic gets.
    """
    n = len(pool.held_out_scores)
    neighbours = n + pool.to_traffic.row

    def standardized(values: Tensor) -> Tensor:
        median = values[:n].median()
        deviation = MAD_TO_DEVIATION * (values[:n] - median).abs().median()
        return (values - median) / (float(deviation) or 1.0)

    def smoothed(values: Tensor) -> Tensor:
        return standardized(values + values[neighbours].sum(dim=1))

    scores = torch.cat([pool.held_out_scores, pool.traffic_scores])
    k = min(neighbours.shape[1], pool.to_known.row.shape[1])
    closeness = (pool.to_known.distance[:, :k] - pool.to_traffic.distance[:, :k]).mean(dim=1)
    own = CLOSENESS_WEIGHT * standardized(closeness) + smoothed(_normal_scores(scores))
    evidence = standardized(standardized(own) + smoothed(own)).float()

    traffic_classes = _nearest_centre(pool.traffic, pool.centres)
    known_classes = _nearest_centre(pool.known, pool.centres)
    odds, frequent = _odds_by_class(pool, traffic_classes, known_classes)
    traffic = evidence[n:]
    for label in frequent:  # all its rows have traffic close by
        is_member = traffic_classes == label
        traffic[is_member] -= traffic[is_member].median().clamp(min=0)
    return Evidence(traffic, evidence[:n], odds[traffic_classes], odds[known_classes])


def _normal_scores(values: Tensor) -> Tensor:
    """Return the normal quantile of each value's rank. Ties share their mean rank."""
    ordered = values.sort().values
    n_below = torch.searchsorted(ordered, values)
    n_up_to = torch.searchsorted(ordered, values, right=True)
    return torch.special.ndtri((n_below + n_up_to).double() / (2 * len(values)))


def _nearest_centre(rows: Tensor, centres: Tensor) -> Tensor:
    parts = (rows[block] for block in blocks(len(rows), QUERY_BLOCK))
    return torch.cat([torch.cdist(part, centres).argmin(dim=1) for part in parts])


def _odds_by_class(
    pool: Pool, traffic_classes: Tensor, known_classes: Tensor
) -> tuple[Tensor, list[int]]:
    """Return the traffic rows for each known row in each class, and the classes that are frequent.

    Only familiar traffic can show that, since a new class adds to its nearest known one too.
    """
    n_classes = len(pool.centres)
    is_familiar = pool.traffic_scores <= _familiar_scores(pool, known_classes)[traffic_classes]
    familiar = traffic_classes[is_familiar].bincount(minlength=n_classes)
    traffic = traffic_classes.bincount(minlength=n_classes)
    known = known_classes.bincount(minlength=n_classes).clamp(min=1)

    is_frequent = torch.zeros_like(known, dtype=torch.bool)
    while True:  # a very frequent class raises the usual odds, and so hides the next one
        usual = max(int(traffic[~is_frequent].sum()), 1) / int(known[~is_frequent].sum())
        share = FAMILIAR * usual / (FAMILIAR * usual + 1)
        found = []
        for label in (~is_frequent & (familiar > FAMILIAR * usual * known)).nonzero()[:, 0]:
            hits = int(familiar[label])
            if binomial_p_value(hits, hits + int(known[label]), share) < SIGNIFICANCE / n_classes:
                found.append(int(label))
        if not found or len(found) == (~is_frequent).sum():
            break
        is_frequent[found] = True
    odds = torch.where(is_frequent, familiar / FAMILIAR / known, usual)
    return odds, is_frequent.nonzero()[:, 0].tolist()


def _familiar_scores(pool: Pool, known_classes: Tensor) -> Tensor:
    """Return for each class the score up to which a row is familiar; more for a diffuse one."""
    scores = pool.held_out_scores
    classes = known_classes[: len(scores)]
    limits = scores.quantile(FAMILIAR).repeat(len(pool.centres))
    for label in classes.unique().tolist():
        limits[label] = limits[label].maximum(scores[classes == label].quantile(FAMILIAR))
    return limits
