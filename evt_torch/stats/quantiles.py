"""A sample's quantiles beside those of the distribution fitted to it, for QQ plots."""

from typing import NamedTuple

import torch
from torch import Tensor

from .tail import fit_gpd, top_excesses
from .weibull import fit_weibull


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
