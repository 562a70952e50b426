"""The two statistics of the GPD classifier."""

import math

import torch
from torch import Tensor

# A point with k copies has no distance to average. Its neighbours count as being as close as
# float32 can tell, since the alternative, a shape of 0, is the mark of an unknown.
_SHAPE_OF_COPIES = math.log(torch.finfo(torch.float32).eps)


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
