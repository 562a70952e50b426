"""A sample of some statistic on known data, against which new values are ranked."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support import derived, stack_padded, to_float32, upcast
from ..saving.records import Record, stack_fields
from .extremes import Quantiles, fit_upper_tail, gpd_log_survival, tail_quantiles
from .p_values import conformal_p_value, count_at_least, interpolated_log_survival


class EmpiricalDistribution(Record):
    """A sample's distinct values (`knots`) and how many reach each, with a GPD tail beyond them."""

    knots: Tensor
    at_least: Tensor
    tail_shape: Tensor
    tail_scale: Tensor

    @classmethod
    def fit(cls, sample: Tensor, weights: Tensor | None = None) -> "EmpiricalDistribution":
        knots, at_least = count_at_least(to_float32(sample), weights)
        shape, scale = map(to_float32, fit_upper_tail(upcast(knots)))
        return cls(knots=knots, at_least=at_least, tail_shape=shape, tail_scale=scale)

    @classmethod
    def stack(cls, parts: Sequence["EmpiricalDistribution"]) -> "EmpiricalDistribution":
        """Join several distributions into one whose `neg_log_survival` takes `(parts, values)`."""
        return cls(
            knots=stack_padded([part.knots for part in parts])[0],
            at_least=stack_padded([part.at_least for part in parts])[0],
            **stack_fields(parts, "tail_shape", "tail_scale"),
        )

    def neg_log_survival(self, x: Tensor) -> Tensor:
        """Return -log P(X ≥ x), which is continuous in x."""
        x = self._rounded(x)
        return -(interpolated_log_survival(x, self.knots, self.at_least) + self._log_tail(x))

    def p_value(self, x: Tensor) -> Tensor:
        """Return the split-conformal p-value, which the tail carries on below 1 / (n + 1)."""
        x = self._rounded(x)
        return conformal_p_value(x, self.knots, self.at_least) * self._log_tail(x).exp()

    def quantiles(self) -> Quantiles:
        return tail_quantiles(upcast(self.knots))

    def _rounded(self, x: Tensor) -> Tensor:
        # Rounded as the sample was, so that a tie stays a tie.
        x = x if x.dtype == torch.float32 else to_float32(x)
        return x.contiguous()

    def _log_tail(self, x: Tensor) -> Tensor:
        return gpd_log_survival(upcast(x) - _last(self.knots), self.tail_shape, self.tail_scale)


@derived
def _last(knots: Tensor) -> Tensor:
    return upcast(knots[-1] if knots.ndim == 1 else knots[:, -1:]).clone()
