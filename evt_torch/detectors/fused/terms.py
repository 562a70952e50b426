"""The terms of `Fused`, and their weighted sum.

With a linear layer, these statistics are left out because they add under 0.2 points of mean AUROC,
or harm some networks: more neighbours, neighbours after whitening, statistics standardised per
class, square roots of the features, the embedding's length or sparsity, class centres among the
logits, and GEN's entropy. With no layer, a softmax over the centres adds nothing either. For a
fitted linear probe in its place, see docs/results.md.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from typing_extensions import Self

from ..._support import Wide, is_among, softplus, upcast
from ...saving.records import stack_fields
from ...stats import EmpiricalDistribution
from ..bank import Bank, Matches
from ..scoring import Scorer


class Term(NamedTuple):
    """A statistic that is standardised to t adds `weight` x log(1 + exp(t + `offset`))."""

    weight: float
    offset: float


Terms: TypeAlias = Mapping[str, Sequence[float]]
"""A `Term` for each statistic's name, the nearest distance first. Heads save their own copy."""

# Each statistic under its published name. `explain` and saved heads call it by the text.
KNN = "nearest distance"
MAHALANOBIS = "far from class centres"
MAX_COSINE = "wide angle to class centres"
RELATIVE_MAHALANOBIS = "between class centres"
FDBD = "near a decision boundary"
ENERGY = "low logits"
CENTRED_ENERGY = "flat logits"
MAX_LOGIT = "no clear top logit"

# The tables come from scripts/tools/fused_weights.py. docs/results.md says on which tasks.
WITH_LOGITS: Terms = {
    KNN: Term(0.06, -0.4),
    MAHALANOBIS: Term(0.37, -1.0),
    MAX_COSINE: Term(0.08, -0.4),
    RELATIVE_MAHALANOBIS: Term(0.12, -0.3),
    FDBD: Term(0.10, -0.4),
    ENERGY: Term(0.08, -0.3),
    CENTRED_ENERGY: Term(0.15, -0.3),
    MAX_LOGIT: Term(0.05, -0.3),
}
# A softmax over many classes is a good judge by itself, and better without clipping.
WITH_MANY_LOGITS: Terms = {
    KNN: Term(0.16, -0.7),
    FDBD: Term(0.24, -0.6),
    CENTRED_ENERGY: Term(0.60, -0.8),
}
MANY_CLASSES = 400  # between 150, where the first table is better, and 1,000, where this one is
WITHOUT_LOGITS: Terms = {
    KNN: Term(0.10, -0.5),
    MAHALANOBIS: Term(0.34, -0.7),
    MAX_COSINE: Term(0.16, -0.4),
    RELATIVE_MAHALANOBIS: Term(0.39, -0.4),
}

# The columns that follow the matcher's extra statistics.
ALIGNED_CENTRE = -2
IS_NEW_CLASS = -1

ROUNDING = 8 * torch.finfo(torch.float32).eps  # a statistic that varies less says nothing


def standardization(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each statistic's mean and inverse standard deviation, which is 0 for a constant."""
    mean = values.mean(dim=0)
    std = values.std(dim=0)
    return mean, torch.where(std > ROUNDING * mean.abs(), 1 / std, 0)


def weighted_terms(standardized: Tensor, weights: Tensor, offsets: Tensor) -> Tensor:
    """Return what each statistic adds to the sum."""
    return weights * softplus(standardized + offsets)


class FusedScorer(Scorer):
    """Standardises the statistics in `names`, and ranks the sum of their terms in `total`.

    `weights` and `offsets` are `(2, statistics)`. The second row is for points beside a class
    that the linear layer lacks: one of `new_labels`, or if that is None, any from `outputs` up.
    `centre_labels` holds the label of each centre, if points are labelled by the centres.
    With `falls_below_zero`, sums below all in `total` still rank among themselves.
    """

    names: list[str]
    mean: Wide
    inverse_std: Wide
    weights: Wide
    offsets: Wide
    outputs: int
    total: EmpiricalDistribution
    new_labels: list[int] | None = None
    centre_labels: Tensor | None = None
    falls_below_zero: bool | None = None

    @classmethod
    def fit(
        cls,
        matches: Matches,
        extra: Tensor,
        bank: Bank,
        tables: tuple[Terms, Terms],
        outputs: int,
        new_labels: list[int] | None,
    ) -> "FusedScorer":
        """Fit on the bank's leave-one-out statistics. `tables` are the two rows of terms."""
        values = _statistics(matches, extra)
        names = list(tables[0])
        mean, inverse_std = standardization(values)
        table = values.new_tensor([[terms.get(name, (0, 0)) for name in names] for terms in tables])
        scorer = cls(
            names=names,
            mean=mean,
            inverse_std=inverse_std,
            weights=table[..., 0].contiguous(),
            offsets=table[..., 1].contiguous(),
            outputs=outputs,
            total=None,  # type: ignore[arg-type]
            new_labels=new_labels,
        )
        sums = scorer._terms(matches, extra, bank).sum(dim=1)
        return scorer.replace(total=EmpiricalDistribution.fit(sums))

    @classmethod
    def stack(cls, scorers: Sequence[Self]) -> Self:
        total = EmpiricalDistribution.stack([scorer.total for scorer in scorers])
        return scorers[0].replace(total=total, **stack_fields(scorers, "mean", "inverse_std"))

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        sums = self._terms(matches, extra, bank).sum(dim=-1)
        score = self.total.neg_log_survival(sums)
        if not self.falls_below_zero:
            return score
        tiny = torch.finfo(torch.float32).tiny
        lowest = upcast(self.total.knots[..., :1]).clamp(min=tiny)
        return score + (sums / lowest).clamp(tiny, 1).log()

    def label(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        if self.centre_labels is None:
            return super().label(matches, extra, bank)
        assert extra is not None
        return self.centre_labels[extra[:, ALIGNED_CENTRE].long()]

    @property
    def labels_by_class_means(self) -> bool:
        return self.centre_labels is not None

    def terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> dict[str, Tensor]:
        return dict(zip(self.names, self._terms(matches, extra, bank).T, strict=True))

    def standardize(self, matches: Matches, extra: Tensor) -> Tensor:
        """Return each point's statistics `(points, statistics)`, standardised."""
        return (_statistics(matches, extra) - self.mean) * self.inverse_std

    def _terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        """Return what each statistic adds to each point's sum."""
        assert extra is not None
        table_row = extra[:, IS_NEW_CLASS].long()
        if self.new_labels != []:
            table_row = table_row.maximum(self._is_new(bank.labels[matches.row]).long())
        standardized = self.standardize(matches, extra)
        return weighted_terms(standardized, self.weights[table_row], self.offsets[table_row])

    def _is_new(self, labels: Tensor) -> Tensor:
        if self.new_labels is None:
            return labels >= self.outputs
        return is_among(labels, self.new_labels)


def _statistics(matches: Matches, extra: Tensor) -> Tensor:
    distance = matches.distance
    others = extra[:, :ALIGNED_CENTRE]
    others = others if distance.ndim == 2 else others.expand(len(distance), -1, -1)
    return torch.cat([distance, others], dim=-1)
