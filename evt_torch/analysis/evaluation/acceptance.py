"""How many inputs are accepted, and how many of those are wrong (selective classification)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...metrics import Curve


class Decisions(NamedTuple):
    """Which samples are `accepted`, which would be `wrong` if they were, and their `weight`."""

    accepted: Tensor
    wrong: Tensor
    weight: Tensor

    @classmethod
    def of(
        cls, accepted: Sequence[Tensor], correct: Tensor, unknown_share: float | None = None
    ) -> "Decisions":
        """Join the known samples, which come first, and any sets of unknowns, which are all wrong.

        The unknowns weigh `unknown_share` together, or by default as much as their number.
        """
        every = torch.cat(list(accepted))
        wrong = torch.ones_like(every)
        wrong[: len(correct)] = ~correct
        weight = torch.ones_like(every, dtype=torch.float64)
        if unknown_share is not None:
            weight[: len(correct)] = (1 - unknown_share) / len(correct)
            weight[len(correct) :] = unknown_share / (len(every) - len(correct))
        return cls(every, wrong, weight / weight.sum())

    def figures(self) -> dict[str, float | None]:
        """Return the coverage, and the error among the accepted if there are any."""
        coverage = float(self.weight[self.accepted].sum())
        errors = float(self.weight[self.accepted & self.wrong].sum())
        return {"coverage": coverage, "accepted_error": errors / coverage if coverage else None}

    def risk_coverage_curve(self, ranking: Tensor) -> Curve:
        """Return the coverage and its error at each threshold on `ranking`. Ties stay together."""
        values, order = ranking.sort()
        is_last = torch.cat([values[1:] != values[:-1], torch.ones_like(self.wrong[:1])])
        coverage = self.weight[order].cumsum(dim=0)[is_last]
        errors = (self.weight * self.wrong)[order].cumsum(dim=0)[is_last]
        return Curve(coverage, errors / coverage)


def aurc(curve: Curve) -> float:
    """Return the area under a risk-coverage curve: the mean error over all coverages."""
    return float((curve.x.diff(prepend=curve.x.new_zeros(1)) * curve.y).sum())
