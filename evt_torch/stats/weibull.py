"""The two-parameter Weibull distribution, in logs because its shape can be very large."""

import math

import torch
from torch import Tensor

# Equal values have an infinite shape; they get the upper end.
_LOG_SHAPE_RANGE = (math.log(1e-3), math.log(1e5))
_HALVINGS = 36  # narrow that range to below float32's precision


def fit_weibull(values: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the shape κ and scale λ of the positive values, by maximum likelihood.

    κ is the root of Σ xᵏ log x / Σ xᵏ - mean(log x) - 1/κ. That rises with κ, so bisection
    cannot miss it. Then λ = mean(xᵏ)^(1/κ).

    Takes `(..., n)` and returns two `(...)`. With no positive value the scale is 0.
    """
    positive = values > 0
    count = positive.sum(dim=-1, keepdim=True).clamp(min=1).to(values.dtype)
    logs = torch.where(positive, values, 1).log()
    mean = logs.sum(dim=-1, keepdim=True) / count
    centred = logs - mean

    def log_powers(shape: Tensor) -> Tensor:
        return torch.where(positive, shape * centred, -torch.inf)

    low, high = (torch.full_like(mean, end) for end in _LOG_SHAPE_RANGE)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        shape = middle.exp()
        weighted = (log_powers(shape).softmax(dim=-1) * centred).sum(dim=-1, keepdim=True)
        too_large = weighted > 1 / shape
        low = low.where(too_large, middle)
        high = middle.where(too_large, high)

    log_mean_power = log_powers(shape).logsumexp(dim=-1, keepdim=True) - count.log()
    scale = (mean + log_mean_power / shape).exp()
    return shape.squeeze(-1), scale.squeeze(-1)


def weibull_log_hazard(x: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    """Return log H, where H = (x / λ)ᵏ and P(X > x) = exp(-H). H itself would soon overflow."""
    return shape * (x / scale).log()
