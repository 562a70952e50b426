"""What a fitted head has learnt."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Protocol

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter
from torch import Tensor

from .. import stats
from .._support import count, rate, subsample
from ..data import Data, Verdict, as_rows
from ..detectors import Detector, match_bank_rows
from ..search import Backend
from ..stats import EmpiricalDistribution
from .style import GUIDE, Sets, axes, colour, entry, known_first, legend

HILL_ROWS = 500
GRID = 200
MARGIN = 0.15


class FittedHead(Protocol):
    """A head, as far as these plots have to know it."""

    @property
    def alpha(self) -> float: ...

    @property
    def backend(self) -> Backend: ...

    @property
    def calibration(self) -> EmpiricalDistribution | None: ...

    def require_fitted(self) -> Detector: ...

    def __call__(self, embeddings: Data) -> Verdict: ...


def hill(
    head: FittedHead,
    known: Data,
    unknown: Sets | None = None,
    *,
    max_k: int = 1000,
    ax: Axes | None = None,
) -> Axes:
    """Plot GPDC's shape p·ξ̂ against k: the median and quartiles over up to 500 samples of each set.

    This shows whether unknown samples lie outside the known data's support. Do not use it to choose
    k: on real embeddings, the k at which the curve is level detects fewer unknown samples than the
    default. `GPDC` has advice on k.

    Args:
        head: Any fitted head, whose bank is searched.
        known: Embeddings `(n, dimensions)` that were held out from `fit`.
        unknown: The same for unknown samples, or a dict of named sets of them.
        max_k: The largest k to show.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    fitted = _require_head(head).require_fitted()
    whole = fitted.whole_bank(head.backend)
    top = min(count("max_k", max_k), len(whole) - 1)
    ks = np.unique(np.geomspace(1, top, 40).round().astype(int))
    quartiles = []
    for name, data in known_first(known, unknown):
        queries = subsample(fitted.check(data), HILL_ROWS)
        if len(queries) == 0:
            raise ValueError(f"{name} is empty; pass at least one embedding")
        distances = whole.nearest(fitted.normalizer(queries), top + 1).distance
        shapes = torch.stack([stats.hill_shape(distances[:, : k + 1]) for k in ks])
        shapes *= queries.shape[1]
        quartiles.append((name, np.quantile(shapes.cpu().numpy(), [0.25, 0.5, 0.75], axis=1)))

    ax = axes(ax, "neighbours k", r"shape $p\,\hat\xi$")
    for number, (name, (low, middle, high)) in enumerate(quartiles):
        shade = colour(number)
        ax.fill_between(ks, low, high, color=shade, alpha=0.2, linewidth=0)
        ax.semilogx(ks, middle, color=shade, **entry(name))
    if fitted.k > 1:
        ax.axvline(fitted.k, **GUIDE, **entry(f"k = {fitted.k}"))
    ax.xaxis.set_major_formatter(LogFormatter())
    return legend(ax, "best")


def tail_qq(head: FittedHead, *, ax: Axes | None = None) -> Axes:
    """Plot observed against fitted quantiles of the distribution behind the small p-values.

    That is the GPD of the top calibration scores; before `calibrate`, GEVC's Weibull or the GPD
    of each leave-one-out statistic. Points above the line mean too many rejections at small α.

    Args:
        head: A fitted head.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    tails = _tails(_require_head(head))
    ax = axes(ax, "fitted quantile / mean", "observed quantile / mean")
    for number, (name, (fitted, observed)) in enumerate(tails.items()):
        # In units of the observed mean, so that several statistics share the axes.
        x, y = ((q / observed.mean()).cpu().numpy() for q in (fitted, observed))
        ax.plot(x, y, ".", color=colour(number), **entry(name))
    ax.axline((1, 1), slope=1, **GUIDE)
    return legend(ax, "upper left")


def boundary(
    head: FittedHead,
    points: Data,
    *,
    alphas: Sequence[float] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot where a head on two dimensions begins to reject.

    Args:
        head: Fitted on two dimensions.
        points: `(n, 2)`, which set the range. They are drawn once on each `ax`.
        alphas: A line is drawn for each; by default the head's own.
        label: The head's name in the legend. To compare heads, draw them on one `ax`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    width = _require_head(head).require_fitted().bank.rows.shape[1]
    if width != 2:
        raise ValueError(
            f"a boundary needs 2 dimensions but the head was fitted on {width}; "
            "fit another head on a 2-D projection"
        )
    levels = [rate("alphas", a) for a in ([head.alpha] if alphas is None else alphas)]
    xy = as_rows(points, torch.device("cpu")).double()
    if len(xy) == 0 or xy.shape[1] != 2:
        raise ValueError(
            f"points have shape {tuple(xy.shape)}; pass one or more points with 2 dimensions"
        )
    x, y = np.meshgrid(*map(_grid_line, xy.T))
    p_value = head(np.stack([x.ravel(), y.ravel()], axis=1)).p_value.view(x.shape).cpu().numpy()

    ax = axes(
        ax, *(head.require_fitted().history.columns or ("first dimension", "second dimension"))
    )
    if not ax.collections:
        ax.scatter(xy[:, 0].numpy(), xy[:, 1].numpy(), s=4, color="0.35", linewidths=0)
    shade = colour(1 + len({line.get_color() for line in ax.lines}))
    for alpha, dashes in zip(levels, cycle(("solid", "dashed", "dotted"))):
        ax.contour(x, y, p_value, [alpha], colors=shade, linestyles=dashes, linewidths=1.2)
        name = f"{label or type(head).__name__}, α = {alpha:g}"
        ax.plot([], [], color=shade, linestyle=dashes, **entry(name))  # contours have no handle
    return legend(ax, "best")


def _tails(head: FittedHead) -> dict[str, stats.Quantiles]:
    """Return the quantiles of each distribution that sets the head's small p-values, by name."""
    fitted = head.require_fitted()
    if head.calibration is not None:
        return {"calibration scores": head.calibration.quantiles()}
    class_detector, *others = fitted.each_detector()
    if others:
        raise ValueError("with per_class, each class has its own tail; calibrate the head first")
    whole = fitted.whole_bank(head.backend)
    matches = class_detector.sample_matches  # which format 1 did not keep
    matches = matches or match_bank_rows(
        whole, fitted.matcher, whole.index, class_detector.n_neighbours
    )
    return class_detector.scorer.quantiles(matches)


def _grid_line(values: Tensor) -> np.ndarray:
    low, high = map(float, values.aminmax())
    margin = MARGIN * (high - low or 1)
    return np.linspace(low - margin, high + margin, GRID)


def _require_head(head: FittedHead) -> FittedHead:
    if not hasattr(head, "require_fitted"):
        raise TypeError(f"{type(head).__name__} is not a head; for an attached one pass model.head")
    return head
