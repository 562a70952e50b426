"""Judging a count of rejections."""

import math
from statistics import NormalDist

import torch
from torch import Tensor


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
