"""The GPD classifier: section 5 of the paper."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .. import stats
from .._support import count, lowest_float32, optional, to_float32
from ..data import Data, Points
from ..detectors import ClassDetector, Detector, LeaveOneOut, Scorer, row_chunks
from ..detectors.bank import Bank, Matches
from ..stats import EmpiricalDistribution
from .base import Head, Options
from .parameters import ByClass, describe_values, for_each_class


class Statistics(NamedTuple):
    """Holds GPDC's two statistics, each `(batch,)`.

    Attributes:
        shape: p·ξ̂ for p columns. It is negative inside the data, and nears 0 outside.
        radius: -q_γ in the normalised space. It is large where the data is sparse.
    """

    shape: Tensor
    radius: Tensor


class GPDC(Head):
    """Rejects a point that lies outside the known data's support, or where its density is low.

    From the sorted distances d₁ ≤ … ≤ d₍k+1₎ to the bank come the shape
    ξ̂ = mean(log(dᵢ / d₍k+1₎)) and the radius d₍k+1₎ · k^ξ̂. Each is tested at `alpha` / 2 against
    its leave-one-out values on the bank. The score is -log of the smaller tail probability.

    Args:
        k: The number of neighbours. The default is √n / 2 for n fitted samples. On real embeddings,
            that or any k from 10 to 50 works about equally well. Avoid a k that is many times the
            size of a class.
        **options: The keywords of `Head`, such as `alpha`.
    """

    _kind = "GPDC"
    _settings = {"k": optional(count)} | Head._settings

    def __init__(self, k: int | None = None, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.k = k

    def statistics(self, embeddings: Data | None = None) -> Statistics:
        """Compute the two statistics of each sample against the whole bank.

        Args:
            embeddings: An array `(batch, dimensions)`. By default the fitted samples, each left out
                in turn and in the order of `fit`.

        Returns:
            The shape and the radius, each `(batch,)`.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        fitted = self.require_fitted()
        whole = fitted.whole_bank(self.backend)
        queries: Iterable[Points] = map(fitted.bank.points, row_chunks(whole.index))
        local = slice(None)
        if embeddings is not None:
            queries, local = fitted.normalized_blocks(embeddings)
        parts = [_statistics(whole.nearest(x, fitted.k + 1), fitted.bank) for x in queries]
        return Statistics(*(torch.cat(field)[local] for field in zip(*parts, strict=True)))

    @property
    def fitted_k(self) -> ByClass:
        """The k that is in use. With `per_class=True`, it is a dict with a value for each label."""
        return for_each_class(self.require_fitted(), lambda x: x.k)

    @property
    def shape_threshold(self) -> ByClass:
        """The lowest shape p·ξ̂ that is rejected at the present `alpha`; also by class.

        It corresponds to `threshold`. After `adapt`, samples below it may be rejected too.
        """
        return self._threshold_of(lambda scorer: scorer.shape)

    @property
    def radius_threshold(self) -> ByClass:
        """The lowest radius that is rejected at the present `alpha`; see `shape_threshold`."""
        return self._threshold_of(lambda scorer: scorer.radius)

    def _threshold_of(self, pick: Callable[[HillScorer], EmpiricalDistribution]) -> ByClass:
        """Return the lowest value of a statistic whose score alone reaches the `threshold`."""
        threshold = self.threshold

        def lowest_rejected(detector: ClassDetector) -> float:
            distribution = pick(cast(HillScorer, detector.scorer))

            def is_rejected(value: Tensor) -> Tensor:
                return to_float32(distribution.neg_log_survival(value.to(self.device))) >= threshold

            return lowest_float32(is_rejected)

        return for_each_class(self.require_fitted(), lowest_rejected)

    def _describe_fit(self) -> dict[str, str]:
        k = describe_values(self.fitted_k)
        shape = describe_values(self.shape_threshold)
        radius = describe_values(self.radius_threshold)
        return {"Tests": f"k = {k}; shape threshold {shape}, radius threshold {radius}"}

    def _choose_k(self, n: int, k: int | None) -> int:
        # The default grows without bound while k / n goes to 0, as the Hill estimator needs.
        return k or max(2, round(math.sqrt(n) / 2))

    def _n_neighbours(self, k: int) -> int:
        return k + 1

    def _resolved_settings(self, fitted: Detector) -> dict[str, str]:
        ks = sorted({d.k for d in fitted.each_detector()})
        k = f"{ks[0]}..{ks[-1]}" if len(ks) > 1 else str(ks[0])
        return super()._resolved_settings(fitted) | {"k": k}

    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        shape, radius = map(EmpiricalDistribution.fit, _statistics(sample.matches, sample.bank))
        return HillScorer(shape=shape, radius=radius)

    def _p_value(self, score: Tensor) -> Tensor:
        return (2 * (-score).exp()).clamp(max=1)  # Bonferroni, for two tests


class HillScorer(Scorer):
    """Ranks a point's shape and radius among the bank's, and scores by the rarer of the two."""

    shape: EmpiricalDistribution
    radius: EmpiricalDistribution

    @classmethod
    def stack(cls, scorers: Sequence[Self]) -> Self:
        return cls(
            shape=EmpiricalDistribution.stack([scorer.shape for scorer in scorers]),
            radius=EmpiricalDistribution.stack([scorer.radius for scorer in scorers]),
        )

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        return torch.maximum(*self.terms(matches, extra, bank).values())

    def terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> dict[str, Tensor]:
        shape, radius = _statistics(matches, bank)
        return {
            "outside the support": self.shape.neg_log_survival(shape),
            "low density": self.radius.neg_log_survival(radius),
        }


def _statistics(matches: Matches, bank: Bank) -> Statistics:
    shape = stats.hill_shape(matches.distance)
    radius = stats.ball_radius(matches.distance, shape)
    return Statistics(to_float32(bank.rows.shape[1] * shape), to_float32(radius))
