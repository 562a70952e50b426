"""The GEV classifier: section 6 of the paper."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor
from typing_extensions import Self

from .. import stats
from .._support import softplus, to_float32
from ..detectors import ClassDetector, LeaveOneOut, Scorer
from ..detectors.bank import Bank, Matches
from ..saving.records import stack_fields
from .base import Head
from .parameters import ByClass, describe_values, for_each_class


class GEVC(Head):
    """Rejects a point whose nearest neighbour is improbably far away.

    A Weibull (shape κ, scale λ) is fitted to the positive distances from each fitted sample to its
    nearest neighbour. For a new point at distance d from the bank, H = (d / λ)ᵏ, the p-value is
    exp(-H), and the score is log(1 + H), which stays finite where H overflows.

    See `Head` for the arguments. `weibull_shape` and `weibull_scale` give the fitted κ and λ.
    """

    _kind = "GEVC"

    @property
    def weibull_shape(self) -> ByClass:
        """The fitted shape κ. With `per_class=True`, it is a dict with a value for each label."""
        return for_each_class(self.require_fitted(), lambda x: float(_weibull(x).shape))

    @property
    def weibull_scale(self) -> ByClass:
        """The fitted scale λ, as a distance between normalised embeddings; also by class."""
        return for_each_class(self.require_fitted(), lambda x: float(_weibull(x).scale))

    def _describe_fit(self) -> dict[str, str]:
        shape = describe_values(self.weibull_shape)
        scale = describe_values(self.weibull_scale)
        return {"Weibull": f"shape {shape} and scale {scale}, of the nearest-neighbour distances"}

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


def _weibull(detector: ClassDetector) -> WeibullScorer:
    return cast(WeibullScorer, detector.scorer)
