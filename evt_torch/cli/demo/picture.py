"""The demo's picture: scores of known and unknown digits, and some verdicts."""

from pathlib import Path

from matplotlib.figure import Figure, SubFigure

from ... import plots
from ...classifier import Prediction
from ...plots.style import colour
from ...saving.files import atomic_write
from .digits import Digits, Splits

GRID = (2, 8)


def draw(
    splits: Splits, known: Prediction, unknown: Prediction, threshold: float, path: Path
) -> None:
    """Draw the scores and some verdicts to `path`."""
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(4, 5))
    left, top, bottom = map(figure.add_subfigure, (grid[:, 0], grid[0, 1], grid[1, 1]))
    plots.histogram(known.score, unknown.score, threshold=threshold, ax=left.subplots())
    _examples(top, splits.known, known, f"Known digits: {1 - _rejected(known):.0%} kept")
    _examples(bottom, splits.unknown, unknown, f"Unknown digits: {_rejected(unknown):.0%} caught")
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=110)


def _rejected(prediction: Prediction) -> float:
    return float(prediction.unknown.float().mean())


def _examples(panel: SubFigure, digits: Digits, prediction: Prediction, title: str) -> None:
    """Show the first images of the shuffled split, so that mistakes appear at their true rate."""
    panel.suptitle(title)
    cells = zip(panel.subplots(*GRID).flat, digits.images, prediction.label.tolist(), strict=False)
    for axes, image, label in cells:
        axes.imshow(image[0].numpy(), cmap="gray_r")
        axes.set_title(
            "unknown" if label < 0 else str(label), color=colour(label < 0), fontsize=9, pad=3
        )
        axes.set(xticks=[], yticks=[])
