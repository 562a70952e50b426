"""Images with more than 8 bits, and the range of values that becomes black to white."""

import re
import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from PIL import Image

ValueRange: TypeAlias = Sequence[float]
"""The values that become black and white."""

USUAL_WHITES = (1, 255, 65535)
LEAST_USED = 0.25  # of a usual range; with less, too few of the 256 grey levels would be left
OVERSHOOT = 0.1  # of a usual range, by which filters or noise may pass its ends
STRAY_PERCENT = 0.1  # of an image's pixels at either end, which may be dead or hot
MARGIN = 0.25  # of the fitted values' span on either side, so that new extremes still show
_SIXTEEN_BIT_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")


def is_deep(image: Image.Image) -> bool:
    """Return whether the image has more than 8 bits in a channel."""
    return image.mode.startswith(("I", "F")) or _colour_mode(image) is not None


def deep_values(image: Image.Image) -> np.ndarray:
    """Return the values of a deep image as floats, `(height, width)` or with 3 colours last."""
    colour_mode = _colour_mode(image)
    if colour_mode is None:
        return np.asarray(image, dtype=np.float32)
    # Pillow keeps only the high bytes. Told the other byte order, it keeps the low ones.
    order = colour_mode[2].replace("N", sys.byteorder[0].upper())
    swapped = colour_mode[1] + ("L" if order == "B" else "B")
    with Image.open(image.filename) as again:  # type: ignore[attr-defined]
        again.tile = [_with_raw_mode(tile, swapped) for tile in again.tile]
        low = np.asarray(again, dtype=np.float32)
    return (256 * np.asarray(image, dtype=np.float32) + low)[..., :3]


def to_eight_bits(values: np.ndarray, value_range: ValueRange) -> Image.Image:
    """Return an image in which `value_range` goes from black to white. NaN is black."""
    black, white = value_range
    levels = (np.nan_to_num(values, nan=black).clip(black, white) - black) * (255 / (white - black))
    return Image.fromarray(levels.round().astype(np.uint8))


def guess_range(values: np.ndarray, mode: str) -> ValueRange:
    """Return a range for one image alone, as heads that have saved none were fitted with."""
    highest = np.nan_to_num(values).max()
    fitting = [white for white in USUAL_WHITES if mode == "F" and highest <= white]
    return 0, min(fitting, default=USUAL_WHITES[-1])


def extremes(values: np.ndarray) -> ValueRange | None:
    """Return an image's lowest and highest value, but for stray pixels; None if none is finite."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return None
    return np.percentile(finite, [STRAY_PERCENT, 100 - STRAY_PERCENT]).tolist()


def choose_range(all_extremes: Sequence[ValueRange]) -> ValueRange:
    """Return one range for images with these `extremes`: a usual one, if they fill it well."""
    lows, highs = zip(*all_extremes, strict=True)
    # One image in a hundred may be broken, and must not crush the others.
    low = float(np.percentile(lows, 1, method="higher"))
    high = float(np.percentile(highs, 99, method="lower"))
    for white in USUAL_WHITES:
        is_within = low >= -OVERSHOOT * white and high <= (1 + OVERSHOOT) * white
        if is_within and high - low >= LEAST_USED * white:
            return 0, white
    margin = MARGIN * (high - low) or 1
    return low - margin, high + margin


def _colour_mode(image: Image.Image) -> re.Match[str] | None:
    """Return the layout of a file with 16-bit colours, unless Pillow has decoded it already."""
    tiles = getattr(image, "tile", None)
    if not (tiles and getattr(image, "filename", None)):
        return None
    options = tiles[0][3]
    raw_mode = options[0] if isinstance(options, tuple) and options else options
    return _SIXTEEN_BIT_COLOUR.fullmatch(str(raw_mode))


def _with_raw_mode(tile: Any, raw_mode: str) -> Any:
    options = raw_mode if isinstance(tile[3], str) else (raw_mode, *tile[3][1:])
    return tile._replace(args=options) if hasattr(tile, "_replace") else (*tile[:3], options)
