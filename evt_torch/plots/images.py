"""An image beside the fitted images that are nearest to it."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from PIL import Image, ImageOps
from torch import Tensor

from ..data import IMAGE_KEYS, as_tensor, find_images, read_for_display
from ..detectors.inspection import Explanation
from .style import axes

SIDE = 160
GAP = 12


def neighbours(
    image: Any,
    explanation: Explanation,
    fitted_images: Any,
    *,
    index: int = 0,
    names: Mapping[int, str] | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show a query beside its nearest fitted images, with the main reason for its score.

    Args:
        image: The query, as a PIL image, a file's path, or a tensor or array in any range.
        explanation: From `explain`, for a batch that holds the query.
        fitted_images: What was given to `fit`, in that order: a folder, dataset, tensor or list.
        index: The query's place in that batch.
        names: The class names, by label.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.
    """
    if isinstance(fitted_images, str | Path):
        fitted_images = find_images(Path(fitted_images)).images
    positions, labels, distances = (field[index].tolist() for field in explanation[:3])
    if max(positions) >= len(fitted_images):
        raise ValueError(
            f"a neighbour has the position {max(positions)} but there are {len(fitted_images)} "
            "fitted images; pass all that were given to fit and partial_fit, in order"
        )
    ax = axes(ax, "", "", size=(1.7 * (len(positions) + 1), 2.9))
    titles = ["query"]
    for position, label, distance in zip(positions, labels, distances, strict=True):
        titles.append(
            f"{names[label] if names else f'class {label}'}\n#{position}, at {distance:.2g}"
        )
    items = [image, *(fitted_images[position] for position in positions)]
    for number, (item, title) in enumerate(zip(items, titles, strict=True)):
        left = number * (SIDE + GAP) + GAP * (number > 0)
        ax.imshow(_picture(item), extent=(left, left + SIDE, 0, SIDE))
        ax.text(
            left + SIDE / 2,
            SIDE + 4,
            title,
            ha="center",
            va="bottom",
            size="small",
            parse_math=False,
        )
    ax.set(xlim=(0, left + SIDE), ylim=(0, 1.25 * SIDE), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.set_xlabel(textwrap.fill(explanation.reason(index), 22 * len(items)), size="small")
    return ax


def _picture(item: Any) -> Image.Image:
    """Return a data set's item, a path or an array as a square RGB image."""
    if isinstance(item, Mapping):
        item = next((item[key] for key in IMAGE_KEYS if key in item), None)
    if isinstance(item, tuple | list):
        item = item[0]
    if isinstance(item, str | Path):
        item = read_for_display(Path(item))
    if not isinstance(item, Image.Image):
        item = Image.fromarray(_pixels(as_tensor(item, "images").cpu()))
    return ImageOps.pad(item.convert("RGB"), (SIDE, SIDE), color="white")


def _pixels(x: Tensor) -> np.ndarray:
    """Return an image as bytes `(height, width, ...)`.

    Floats are stretched to the full range, since their normalisation is not known.
    """
    if x.ndim == 3 and x.shape[0] in (1, 3):
        x = x.permute(1, 2, 0)
    if x.ndim != 2 and not (x.ndim == 3 and x.shape[2] in (1, 3)):
        raise ValueError(f"an image has the shape {tuple(x.shape)}; pass one with 1 or 3 channels")
    if x.dtype != torch.uint8:
        x = x.float() - x.min()
        x = (255 * x / x.max()).nan_to_num().byte()
    return x.squeeze(-1).contiguous().numpy()
