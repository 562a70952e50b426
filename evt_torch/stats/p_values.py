"""Where a value stands in a reference sample, given as `knots` and `at_least`."""

import torch
from torch import Tensor

from .._support import is_exporting, ratio


def count_at_least(sample: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the ascending distinct values of `sample`, and how many samples reach each.

    With `weights`, each sample counts as much as its weight, and the counts are floats.
    """
    knots, counts = sample.unique(return_counts=True)
    n_below = counts.cumsum(dim=0) - counts
    if weights is None:
        return knots, len(sample) - n_below
    return knots, weight_from(weights.cpu()[sample.argsort().cpu()]).to(sample.device)[n_below]


def weight_from(weights: Tensor) -> Tensor:
    """Return the sum of the `weights` from each place on. A whole sum comes out whole."""
    return weights.double().flip(0).cumsum(dim=0).flip(0).float()


def conformal_p_value(x: Tensor, knots: Tensor, at_least: Tensor) -> Tensor:
    """Return (1 + #{sample ≥ x}) / (n + 1), so that P(p ≤ α) ≤ α for x drawn like the sample."""
    counts = torch.cat([at_least, at_least.new_zeros(1)]).to(x.dtype)
    return (1 + counts[count_below(knots, x)]) / (1 + counts[0])


def interpolated_log_survival(x: Tensor, knots: Tensor, at_least: Tensor) -> Tensor:
    """Return log(#{sample ≥ x} / n) at the knots, linear between them and constant outside.

    With several samples `(samples, knots)`, x is `(samples, values)`.
    """

    def at(values: Tensor, index: Tensor) -> Tensor:
        return values[index] if values.ndim == 1 else values.gather(1, index)

    # Only the knots beside x are converted, as there are far more knots than values.
    right = count_below(knots, x.to(knots.dtype)).clamp(max=knots.shape[-1] - 1)
    left = (right - 1).clamp(min=0)
    n = at_least[..., :1].to(x.dtype)
    start = at(knots, left).to(x.dtype)
    weight = ratio(x - start, at(knots, right) - start).clamp(0, 1)
    return torch.lerp((at(at_least, left) / n).log(), (at(at_least, right) / n).log(), weight)


def count_below(knots: Tensor, x: Tensor) -> Tensor:
    """Return how many of the ascending `knots` lie below each x."""
    if is_exporting():  # ONNX has no bisection, and this costs little beside the search
        return (knots < x[..., None]).sum(dim=-1)
    return torch.searchsorted(knots, x)
