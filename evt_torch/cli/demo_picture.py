"""The demo's picture: scores of known and unknown digits, and some verdicts."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from .._files import replacing
from ..classifier import Prediction
from .digits import Digits, Splits

KNOWN_COLOUR, UNKNOWN_COLOUR = "#0072b2", "#d55e00"
GRID = (2, 8)


def draw(splits: Splits, known: Prediction, unknown: Prediction, alpha: float, path: Path) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(4, 5))
    left, top, bottom = map(figure.add_subfigure, (grid[:, 0], grid[0, 1], grid[1, 1]))
    _scores(left.subplots(), known, unknown, alpha)
    _examples(top, splits.known, known, f"Known digits: {1 - _rejected(known):.0%} kept")
    _examples(bottom, splits.unknown, unknown, f"Unknown digits: {_rejected(unknown):.0%} caught")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def _rejected(prediction: Prediction) -> float:
    return float(prediction.unknown.float().mean())


def _scores(axes: Axes, known: Prediction, unknown: Prediction, alpha: float) -> None:
    scores = np.concatenate([known.score, unknown.score])
    rejected = np.concatenate([known.unknown, unknown.unknown])
    bins = np.histogram_bin_edges(scores, 40).tolist()
    axes.hist(known.score.numpy(), bins, color=KNOWN_COLOUR, alpha=0.7, label="known digits")
    axes.hist(unknown.score.numpy(), bins, color=UNKNOWN_COLOUR, alpha=0.7, label="unknown digits")
    if rejected.any():
        label = f"threshold for α = {alpha:g}"
        axes.axvline(scores[rejected].min(), color="black", linestyle="--", label=label)
    axes.set(xlabel="novelty score", ylabel="test images")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(y=0.3)  # room for the legend
    axes.legend(loc="upper right", framealpha=1)


def _examples(panel: SubFigure, digits: Digits, prediction: Prediction, title: str) -> None:
    """The first images of the shuffled split, so that mistakes show at their true rate."""
    panel.suptitle(title)
    cells = zip(panel.subplots(*GRID).flat, digits.images, prediction.label.tolist(), strict=False)
    for axes, image, label in cells:
        axes.imshow(image[0].numpy(), cmap="gray_r")
        text, colour = ("unknown", UNKNOWN_COLOUR) if label < 0 else (str(label), KNOWN_COLOUR)
        axes.set_title(text, color=colour, fontsize=9, pad=3)
        axes.set(xticks=[], yticks=[])
