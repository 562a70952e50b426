"""Where a value stands in a reference sample, given as `knots` and `at_least`."""

import torch
from torch import Tensor

from .._support import derived, is_exporting, upcast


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
    return _p_values(at_least)[count_below(knots, x)]


@derived
def _p_values(at_least: Tensor) -> Tensor:
    """Return the conformal p-value up to each knot, and beyond the last."""
    counts = upcast(torch.cat([at_least, at_least.new_zeros(1)]))
    return (1 + counts) / (1 + counts[0])


def interpolated_log_survival(x: Tensor, knots: Tensor, at_least: Tensor) -> Tensor:
    """Return log(#{sample ≥ x} / n) at the knots, linear between them and constant outside.

    With several samples `(samples, knots)`, x is `(samples, values)`.
    """
    index = count_below(knots, x.to(knots.dtype))
    columns = _segments(knots, at_least)
    end, length, at_end, drop = (y[index] if y.ndim == 1 else y.gather(1, index) for y in columns)
    return torch.addcmul(at_end, ((end - x) / length).clamp(0, 1), drop)


@derived
def _segments(knots: Tensor, at_least: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the line up to each knot, and a level one beyond the last.

    Each has its end, its length, the log survival at its end, and how far that drops along it.
    """

    def with_ends_repeated(values: Tensor) -> Tensor:
        return torch.cat([values[..., :1], values, values[..., -1:]], dim=-1)

    places = with_ends_repeated(upcast(knots))
    levels = with_ends_repeated((upcast(at_least) / at_least[..., :1]).log())
    end = places[..., 1:]
    length = end - places[..., :-1]
    at_end = levels[..., 1:]
    return end, length.where(length > 0, 1), at_end, levels[..., :-1] - at_end


def count_below(knots: Tensor, x: Tensor) -> Tensor:
    """Return how many of the ascending `knots` lie below each x."""
    if is_exporting():  # ONNX has no bisection, and this costs little beside the search
        return (knots < x[..., None]).sum(dim=-1)
    return torch.searchsorted(knots, x)
