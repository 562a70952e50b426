"""The distributions of extreme value theory: the Weibull, and the generalised Pareto for a tail.

The Weibull is computed in logs, because its shape can be very large.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import derived

# Equal values have an infinite shape; they get the upper end.
_LOG_SHAPE_RANGE = (math.log(1e-3), math.log(1e5))
_HALVINGS = 36  # narrow that range to below float32's precision


# A negative shape ends the distribution at a point, and a p-value of 0 beyond it would promise
# more than a sample can. From 1/2 up the variance is infinite and the estimator unreliable.
_SHAPE_RANGE = (0.0, 0.5)
_SHAPE_FOR_ZERO = 1e-150  # gives the exponential tail to the last digit, for all float32 values
_PLOTTING_OFFSET = 0.35  # the usual plotting position for probability-weighted moments


# A point with k copies has no distance to average. Its neighbours count as being as close as
# float32 can tell, since the alternative, a shape of 0, is the mark of an unknown.
_SHAPE_OF_COPIES = math.log(torch.finfo(torch.float32).eps)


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


def fit_gpd(excesses: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the shape ξ in [0, 1/2] and the scale σ of ascending excesses `(m,)`.

    Uses the first two probability-weighted moments, which need no iteration.
    """
    m = len(excesses)
    ranks = torch.arange(1, m + 1, dtype=excesses.dtype, device=excesses.device)
    survival = 1 - (ranks - _PLOTTING_OFFSET) / m
    mean = excesses.mean()
    weighted = (excesses * survival).mean()
    shape = (2 - mean / (mean - 2 * weighted)).nan_to_num(0).clamp(*_SHAPE_RANGE)
    return shape, mean * (1 - shape)


def top_excesses(values: Tensor) -> Tensor:
    """Return how far the top 2√n of ascending `values` `(n,)` lie above the next one."""
    top = values[-math.ceil(2 * math.sqrt(len(values))) - 1 :]
    return top[1:] - top[0] if len(top) > 1 else torch.zeros_like(top)


def fit_upper_tail(values: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the shape and scale of the excess over the last of ascending, distinct `values`.

    `top_excesses` are fitted. Raising a GPD's threshold by t keeps ξ and adds ξt to σ.
    """
    excesses = top_excesses(values)
    shape, scale = fit_gpd(excesses)
    float32 = torch.finfo(torch.float32)
    resolution = (float32.eps * values[-1].abs()).clamp(min=float32.tiny)
    return shape, (scale + shape * excesses[-1]).maximum(resolution)


def gpd_log_survival(excess: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    """Return log P(X > excess) = -log(1 + ξ · excess / σ) / ξ for ξ ≥ 0, or 0 below zero."""
    if excess.dtype != torch.float64:
        steps = excess.relu() / scale
        return -torch.where(shape > 0, (shape * steps).log1p() / shape, steps)
    rate, factor = _gpd_factors(shape, scale)
    return (excess.relu() * rate).log1p() * factor


@derived
def _gpd_factors(shape: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return ξ / σ and -1 / ξ in float64, where a tiny ξ can stand for 0."""
    shape = shape.double().clamp(min=_SHAPE_FOR_ZERO)
    return shape / scale, -1 / shape


def hill_shape(distances: Tensor) -> Tensor:
    """Return ξ̂, the mean over i ≤ k of log(dᵢ / d₍k+1₎), with zero distances left out.

    Takes ascending distances `(..., k + 1)` and returns `(...)`.
    """
    nearest = distances[..., :-1]
    threshold = distances[..., -1:]
    positive = nearest > 0
    log_ratios = torch.where(positive, nearest / threshold, 1).log()
    count = positive.sum(dim=-1)
    return torch.where(count > 0, log_ratios.sum(dim=-1) / count, _SHAPE_OF_COPIES)


def ball_radius(distances: Tensor, shape: Tensor) -> Tensor:
    """Return d₍k+1₎ · k^ξ̂, the radius of the ball that holds 1/n of the bank's mass.

    Takes ascending distances `(..., k + 1)` and their `hill_shape` `(...)`.
    """
    k = distances.shape[-1] - 1
    return distances[..., -1] * k**shape


class Quantiles(NamedTuple):
    """A sample's `observed` values in order, and what the `fitted` distribution expects there."""

    fitted: Tensor
    observed: Tensor


def tail_quantiles(values: Tensor) -> Quantiles:
    """Return the top excesses of ascending, distinct `values`, and their fitted GPD's quantiles."""
    excesses = top_excesses(values)
    shape, scale = fit_gpd(excesses)
    hazard = _hazards(excesses)
    return Quantiles(
        scale * torch.where(shape > 0, (shape * hazard).expm1() / shape, hazard), excesses
    )


def weibull_quantiles(values: Tensor) -> Quantiles:
    """Return the positive `values` in order, and their fitted Weibull's quantiles."""
    positive = values[values > 0].sort().values
    shape, scale = fit_weibull(positive)
    return Quantiles(scale * _hazards(positive) ** (1 / shape), positive)


def _hazards(sample: Tensor) -> Tensor:
    """Return -log of the survival probability at the middle of each rank."""
    n = len(sample)
    return -(torch.arange(n - 0.5, 0, -1, dtype=sample.dtype, device=sample.device) / n).log()
