"""The binomial test, and confidence intervals for a rate and for the AUROC."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

MOST_TRIALS = 4  # per sample of the smaller set; chance has 3, and few samples can feign far more


def binomial_p_value(hits: int, n: int, rate: float) -> float:
    """Return P(X ≥ hits) for X ~ Binomial(n, rate)."""
    k = torch.arange(hits, n + 1, dtype=torch.float64, device="cpu")
    log_choose = math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
    return float((log_choose + k * math.log(rate) + (n - k) * math.log1p(-rate)).exp().sum())


def wilson_interval(hits: Tensor, n: Tensor, confidence: float) -> tuple[Tensor, Tensor]:
    """Return Wilson's score interval for the rate behind `hits` of `n`."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = hits + z**2 / 2
    size = n + z**2
    half = z * (hits * (n - hits) / n + z**2 / 4).sqrt()
    return ((centre - half) / size).clamp(min=0), ((centre + half) / size).clamp(max=1)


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
