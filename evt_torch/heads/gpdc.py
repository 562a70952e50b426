"""The GPD classifier: section 5 of the paper."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import stats
from .._inputs import Data
from .._tensors import narrow
from ..search import Backend, leave_one_out, nearest
from .bank import Bank
from .base import Head
from .fitted import Evidence, Fitted, Test
from .normalizer import Normalize
from .reference import Reference
from .settings import Setting, neighbour_count, optional


class Statistics(NamedTuple):
    """`shape` is p·ξ̂ for p columns, and `radius` is -q_γ in the normalised space."""

    shape: Tensor
    radius: Tensor


class GPDC(Head):
    """Rejects a point that lies outside the known data's support, or where its density is low.

    From the sorted distances d₁ ≤ … ≤ d₍k+1₎ to the bank come the shape
    ξ̂ = mean(log(dᵢ / d₍k+1₎)) and the radius d₍k+1₎ · k^ξ̂. Each is tested at `alpha` / 2 against
    its leave-one-out values on the bank. The score is -log of the smaller tail probability.

    Args:
        k: The number of neighbours. None is √n / 2 for a test on n rows.

    See `Head` for the other arguments.
    """

    _kind = "GPDC"
    _settings = (Setting("k", optional(neighbour_count)), *Head._settings)

    def __init__(
        self,
        k: int | None = None,
        *,
        alpha: float = 0.05,
        normalize: Normalize = "auto",
        backend: Backend = "auto",
        per_class: bool = False,
    ) -> None:
        super().__init__(alpha=alpha, normalize=normalize, backend=backend, per_class=per_class)
        self.k = k

    def statistics(self, embeddings: Data | None = None) -> Statistics:
        """The shape and radius `(batch,)` of each row against the whole bank.

        With no argument, the leave-one-out values of the bank's rows, in the order of `fit`.
        """
        fitted = self._require_fitted()
        rows, k = fitted.bank.rows, fitted.depth
        if embeddings is None:
            shape, radius = _statistics(leave_one_out(rows, k + 1, self.backend), rows.shape[1])
            order = fitted.bank.source.argsort()
            return Statistics(shape[order], radius[order])
        found = (nearest(block, rows, k + 1, self.backend) for block in fitted.queries(embeddings))
        return _statistics((neighbours.distance for neighbours in found), rows.shape[1])

    def _depth(self, n: int) -> int:
        return _default_k(n) if self.k is None else self.k

    def _chosen(self, fitted: Fitted) -> dict[str, str]:
        ks = sorted({test.k for test in fitted.tests if isinstance(test, HillTest)})
        return super()._chosen(fitted) | {"k": f"{ks[0]}..{ks[-1]}" if ks[1:] else str(ks[0])}

    def _fit_test(self, bank: Bank, span: slice) -> Test:
        rows = bank.rows[span]
        k = self._depth(len(rows))
        shape, radius = _statistics(leave_one_out(rows, k + 1, self.backend), rows.shape[1])
        return HillTest(
            start=span.start,
            stop=span.stop,
            k=k,
            shape=Reference.fit(shape),
            radius=Reference.fit(radius),
        )

    def _p_value(self, score: Tensor) -> Tensor:
        return (2 * (-score).exp()).clamp(max=1)  # Bonferroni, for two tests


class HillTest(Test):
    k: int
    shape: Reference
    radius: Reference

    def forward(self, queries: Tensor, rows: Tensor, backend: Backend) -> Evidence:
        distances, neighbours = nearest(queries, rows, self.k + 1, backend)
        shape, radius = _statistics([distances], rows.shape[1])
        score = torch.maximum(self.shape.surprise(shape), self.radius.surprise(radius))
        return Evidence(score, distances[:, 0].log(), neighbours[:, 0])


def _statistics(blocks: Iterable[Tensor], columns: int) -> Statistics:
    """Reduces each block of distances as it comes, so that rows x k are never held at once."""
    shapes, radii = [], []
    for distances in blocks:
        shape = stats.hill_shape(distances)
        shapes.append(columns * shape)
        radii.append(stats.ball_radius(distances, shape))
    return Statistics(narrow(torch.cat(shapes)), narrow(torch.cat(radii)))


def _default_k(n: int) -> int:
    """Grows without bound while k / n goes to 0, as the Hill estimator needs."""
    return max(2, round(math.sqrt(n) / 2))
