"""The sampling error of an AUROC."""

import torch
from torch import Tensor

from .binomial import wilson_interval

MOST_TRIALS = 4  # per sample of the smaller set; chance has 3, and few samples can feign far more


def auroc_interval(known: Tensor, unknown: Tensor, confidence: float) -> tuple[float, float]:
    """Return a confidence interval for the AUROC of these scores.

    It is Wilson's interval for as many trials as give DeLong's variance, so that it holds near 1.
    """
    placements = _share_below(unknown, known), _share_below(known, unknown)
    auroc = placements[0].mean()
    smaller = min(len(known), len(unknown))
    trials = auroc.new_tensor(smaller)
    variance = sum(x.var() / len(x) for x in placements) if smaller > 1 else 0
    if variance > 0:
        trials = (auroc * (1 - auroc) / variance).clamp(max=MOST_TRIALS * smaller)
    low, high = wilson_interval(auroc * trials, trials, confidence)
    return float(low), float(high)


def _share_below(scores: Tensor, others: Tensor) -> Tensor:
    """Return the share of `others` that lie below each score. A tie counts half."""
    ordered = others.sort().values
    below, up_to = (torch.searchsorted(ordered, scores, right=right) for right in (False, True))
    return (below + up_to).double() / (2 * len(others))
