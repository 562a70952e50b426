"""How well scores and p-values do. `unknown` is one set of scores, or a dict of named sets."""

from __future__ import annotations

import math

import numpy as np
import torch
from matplotlib.axes import Axes

from .. import metrics
from ..data import Data, as_scores
from .style import GUIDE, Sets, axes, colour, entry, known_first, legend, named, percent

BINS = 40
LEAST_SHOWN_ERROR = 0.05
SHOWN_QUANTILES = [0.005, 0.995]  # of each set; what lies beyond goes into the outer bins


def roc(known: Data, unknown: Sets, *, label: str = "unknown", ax: Axes | None = None) -> Axes:
    """Plot the ROC curve: the detection rate against the false-rejection rate.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The same for unknown samples, or a dict of named sets of them.
        label: The name of a single set. To compare methods, give each its own, on one `ax`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    curves = {
        f"{name} (AUROC {metrics.auroc(known, scores):.1%})": metrics.roc_curve(known, scores)
        for name, scores in named(unknown, label).items()
    }
    ax = _draw_curves(curves, axes(ax, "false-rejection rate", "detection rate"))
    ax.plot([0, 1], [0, 1], **GUIDE)
    return ax


def oscr(
    known: Data, unknown: Sets, correct: Data, *, label: str = "unknown", ax: Axes | None = None
) -> Axes:
    """Plot the OSCR curve: correctly accepted known samples against accepted unknown ones.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The same for unknown samples, or a dict of named sets of them.
        correct: For each known sample, whether its closed-set label is correct.
        label: The name of a single set, as in `roc`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    curves = {}
    for name, scores in named(unknown, label).items():
        area = metrics.oscr(known, scores, correct)
        curves[f"{name} (OSCR {area:.1%})"] = metrics.oscr_curve(known, scores, correct)
    return _draw_curves(
        curves, axes(ax, "unknown samples accepted", "known samples accepted and correct")
    )


def histogram(
    known: Data,
    unknown: Sets | None = None,
    *,
    threshold: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot histograms of scores.

    The outer bins also hold what lies beyond, so that a few far points cannot squeeze the rest.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The same for unknown samples, or a dict of named sets of them.
        threshold: Where to draw a line, such as `head.threshold`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    sets = [(name, as_scores(s, name).numpy()) for name, s in known_first(known, unknown)]
    marks = [] if threshold is None or math.isinf(threshold) else [threshold]
    ends = [np.quantile(scores, SHOWN_QUANTILES, method="nearest") for _, scores in sets]
    span = np.concatenate([*ends, marks])
    edges = np.histogram_bin_edges(span[np.isfinite(span)], BINS)

    ax = axes(ax, "novelty score", "fraction of samples")
    for number, (name, scores) in enumerate(sets):
        shares = np.histogram(scores.clip(edges[0], edges[-1]), edges)[0] / len(scores)
        shade = colour(number)
        ax.stairs(shares, edges, fill=True, color=shade, alpha=0.2)
        ax.stairs(shares, edges, color=shade, linewidth=1.5, **entry(name))
    for mark in marks:
        ax.axvline(mark, color="black", linestyle="--", linewidth=1, **entry("threshold"))
    ax.yaxis.set_major_formatter(percent)
    return legend(ax, "best")


def rejection_rate(p_values: Sets, *, ax: Axes | None = None) -> Axes:
    """Plot the realised false-rejection rate against the chosen `alpha`, on log axes.

    Args:
        p_values: `(n,)`, of known samples that neither `fit` nor `calibrate` saw; or a dict of
            named sets.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    sets = {name: as_scores(p, name) for name, p in named(p_values, "known").items()}
    if any(((p < 0) | (p > 1)).any() for p in sets.values()):
        raise ValueError("p_values lie outside [0, 1]; pass the result's p_value, not its score")
    lowest = -math.log10(2 * max(map(len, sets.values())))
    alphas = torch.logspace(lowest, 0, 200, dtype=torch.float64, device="cpu")

    ax = axes(ax, "chosen α", "false-rejection rate")
    ax.loglog(alphas.numpy(), alphas.numpy(), **GUIDE, **entry("as chosen"))
    for number, (name, p) in enumerate(sets.items()):
        rates = torch.searchsorted(p.sort().values, alphas, right=True) / len(p)
        shade = colour(number)
        ax.plot(alphas[rates > 0].numpy(), rates[rates > 0].numpy(), color=shade, **entry(name))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(percent)
    return legend(ax, "upper left")


def risk_coverage(curves: dict[str, metrics.Curve], *, ax: Axes | None = None) -> Axes:
    """Plot the error among the accepted inputs against the fraction accepted, for a report."""
    ax = _draw_curves(
        curves, axes(ax, "coverage (inputs accepted)", "error rate among the accepted")
    )
    highest = max(float(curve.y[-1]) for curve in curves.values())
    top = 1.1 * max(highest, LEAST_SHOWN_ERROR)
    ax.set(ylim=(-top / 100, top))
    return legend(ax, "upper left")


def _draw_curves(curves: dict[str, metrics.Curve], ax: Axes) -> Axes:
    earlier = sum(line.get_gid() == "named" for line in ax.lines)
    for number, (name, (x, y)) in enumerate(curves.items(), start=earlier + 1):
        ax.plot(x.numpy(), y.numpy(), color=colour(number), **entry(name))
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(percent)
    return legend(ax, "lower right")
