"""Calibration by class: Mondrian conformal p-values, grouped by the nearest class centre."""

import math

import torch
from torch import Tensor

from .._support import Wide, nearest_centre, to_float32, upcast
from ..saving.records import Record
from ..stats import EmpiricalDistribution, count_below, weight_from

NOISY_GROUP = 100  # rows; fewer can give a very low threshold by chance
NOISY_FLOOR = 0.5  # so their p-values are kept above this share of the overall one
MIN_CLASS_GROUP = 9  # rows for a threshold of its own, however large alpha is


class ClassThresholds(Record):
    """Ranks a score among the calibration rows of its group.

    A class with at least `min_rows` rows is a group. The others share one, or use all rows if
    that would be too small too. Where rows have weights, all these numbers are sums of weights.

    Attributes:
        centres: The mean bank row of each class, in the order of the labels.
        group: Of each class.
        knots: The distinct calibration scores, ascending.
        keys: For each row of each group, group x (len(knots) + 1) + its score's rank, ascending.
        ends, sizes: Where each group ends in `keys`, and its number of rows.
        tops: -log of the overall survival probability at each group's highest score.
        n_own: The number of classes that are a group of their own.
        at_least: Where rows have weights: that of each key, with all the later ones of its group.
    """

    min_rows: int
    centres: Tensor
    group: Tensor
    knots: Tensor
    keys: Tensor
    ends: Tensor
    sizes: Tensor
    tops: Wide
    n_own: int
    at_least: Tensor | None = None

    @classmethod
    def fit(
        cls,
        centres: Tensor,
        rows: Tensor,
        scores: Tensor,
        overall: EmpiricalDistribution,
        min_rows: int,
        weights: Tensor | None = None,
    ) -> "ClassThresholds":
        """Group the calibration `rows` by their nearest class centre, and rank their `scores`."""
        nearest = nearest_centre(rows, centres)
        # On the CPU, where a sum of weights is the same each time.
        counts = nearest.cpu().bincount(weights, len(centres))
        counts = (counts if weights is None else counts.float()).to(rows.device)
        has_own = counts >= min_rows
        # With a new input counted in, a class of exactly `min_rows` is still small for the others.
        # That keeps the grouping symmetric in all rows, as the guarantee needs.
        pooled = counts[nearest] <= min_rows
        members = [nearest == c for c in has_own.nonzero()[:, 0]]
        is_enough = counts[counts <= min_rows].sum() >= min_rows
        members.append(pooled if is_enough else torch.ones_like(pooled))
        knots, rank = scores.unique(return_inverse=True)
        keys = [i * (len(knots) + 1) + rank[mask].sort().values for i, mask in enumerate(members)]
        sizes = nearest.new_tensor([len(x) for x in keys])
        thresholds = cls(
            min_rows=min_rows,
            centres=centres,
            group=(has_own.cumsum(dim=0) - 1).where(has_own, len(members) - 1),
            knots=knots,
            keys=torch.cat(keys),
            ends=sizes.cumsum(dim=0),
            sizes=sizes,
            tops=overall.neg_log_survival(torch.stack([scores[mask].max() for mask in members])),
            n_own=len(members) - 1,
        )
        if weights is None:
            return thresholds
        in_order = [weights[mask.cpu()][rank[mask].argsort().cpu()] for mask in members]
        at_least = [weight_from(x).to(rows.device) for x in in_order]
        sizes = torch.stack([x[0] for x in at_least])
        return thresholds.replace(at_least=torch.cat(at_least), sizes=sizes)

    def forward(
        self, score: Tensor, rows: Tensor, overall: EmpiricalDistribution, leave_out: bool = False
    ) -> Tensor:
        """Return the p-values of normalised `rows`. With `leave_out`, they calibrated it."""
        group = self.group[nearest_centre(rows, self.centres)]
        key = group * (len(self.knots) + 1) + count_below(self.knots, to_float32(score))
        place = count_below(self.keys, key)
        at_least = self.ends[group] - place
        if self.at_least is not None:
            weight = self.at_least[place.clamp(max=len(self.keys) - 1)]
            at_least = torch.where(at_least > 0, weight, 0)
        itself = 0 if leave_out else 1  # a calibration row is in the counts already
        p_value = upcast(at_least + itself) / (self.sizes[group] + itself)
        # Past a group's highest score it falls as that of all rows does, which is better known.
        surprise = overall.neg_log_survival(score)
        p_value = p_value * (self.tops[group] - surprise).clamp(max=0).exp()
        # Raising a p-value keeps it valid.
        floor = torch.where(self.sizes[group] < NOISY_GROUP, NOISY_FLOOR * (-surprise).exp(), 0)
        return torch.maximum(p_value, floor)

    @property
    def smallest_group(self) -> int:
        return int(self.sizes[self.group].min())


def rows_needed(alpha: float) -> int:
    """Return the fewest calibration rows with which a conformal p-value can reach `alpha`."""
    return math.ceil(round(1 / alpha, 6)) - 1
