"""The GEV classifier: section 6 of the paper."""

from collections.abc import Sequence

from torch import Tensor
from typing_extensions import Self

from .. import stats
from .._support import softplus, to_float32
from ..detectors import LeaveOneOut, Scorer
from ..detectors.bank import Bank, Matches
from ..saving.records import stack_fields
from .base import Head


class GEVC(Head):
    """Rejects a point whose nearest neighbour is improbably far away.

    A Weibull (shape κ, scale λ) is fitted to the positive distances from each bank row to its
    nearest other row. For a new point at distance d from the bank, H = (d / λ)ᵏ, the p-value is
    exp(-H), and the score is log(1 + H), which stays finite where H overflows.

    See `Head` for the arguments.
    """

    _kind = "GEVC"

    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        shape, scale = map(to_float32, stats.fit_weibull(sample.matches.distance[:, 0]))
        return WeibullScorer(shape=shape, scale=scale)

    def _p_value(self, score: Tensor) -> Tensor:
        return (-score.expm1()).exp().clamp(max=1)


class WeibullScorer(Scorer):
    """The Weibull of the bank's nearest distances, which scores by its hazard."""

    shape: Tensor
    scale: Tensor

    @classmethod
    def stack(cls, scorers: Sequence[Self]) -> Self:
        return cls(**stack_fields(scorers, "shape", "scale"))

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        return softplus(stats.weibull_log_hazard(matches.distance[..., 0], self.shape, self.scale))

    def raised(self, score: Tensor, penalty: Tensor) -> Tensor:
        return score + (penalty * (-score).exp()).log1p()  # log(1 + H + penalty)

    def quantiles(self, leave_one_out: Matches) -> dict[str, stats.Quantiles]:
        return {"nearest distance": stats.weibull_quantiles(leave_one_out.distance[:, 0])}
