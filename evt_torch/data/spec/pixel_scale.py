"""The scale of the pixels that a network gets, by which another normalisation shows.

Normalising an 8-bit image leaves its values on 256 even steps in each channel. The size of a step
depends on the normalisation and not on the picture, so a dark or odd image is not mistaken for
one that was prepared otherwise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support import has_values
from ..preprocessing import Preprocessing

SAMPLED_VALUES = 1024  # of each channel of a batch
MOST_CHANNELS = 4  # a longer second axis holds rows, frames or crops
STEPS = 255
FEWEST_LEVELS = 32  # with fewer, the smallest gap may be several steps
OFF_STEP = 0.05  # of a step, by rounding
SAME_SCALE = 0.03  # relative; ImageNet's three deviations are about so far apart
# Where resizing has blurred the steps, only the range is left. Normalised pixels stay below 3.
TIMES_LARGER = 20
TIMES_SMALLER = 80  # more, as a dark image is small too


class PixelScale(NamedTuple):
    """The `low` and the `high` value of each channel, and its `step` if it has 8 bits."""

    low: Sequence[float]
    high: Sequence[float]
    step: Sequence[float] | None = None

    @classmethod
    def of(cls, images: Tensor) -> "PixelScale | None":
        """Return the scale of a batch, from a sample of its values. Other inputs have none."""
        is_plain = images.layout == torch.strided and not (images.is_nested or images.is_quantized)
        if not (is_plain and images.ndim >= 4 and images.numel() and has_values(images)):
            return None
        channels = images.shape[1] if images.shape[1] <= MOST_CHANNELS else 1
        pixels = images.detach().reshape(len(images), channels, -1)
        stride = (pixels.numel() // (channels * SAMPLED_VALUES)) | 1  # odd, to cross the columns
        sample = pixels[:, :, ::stride].to("cpu", torch.float64).numpy()
        values = np.sort(sample.transpose(1, 0, 2).reshape(channels, -1))
        low, high = values[:, 0], values[:, -1]
        if not np.isfinite(high - low).all():
            return None
        is_rounded = images.dtype in (torch.float16, torch.bfloat16)
        return cls(low.tolist(), high.tolist(), None if is_rounded else _steps(values))

    @classmethod
    def given_by(cls, preprocessing: Preprocessing) -> "PixelScale":
        """Return the scale of the images that this `preprocessing` gives."""
        channels = preprocessing.grey_channels or 3
        mean, std = (np.resize(x, channels) for x in (preprocessing.mean, preprocessing.std))
        return cls((-mean / std).tolist(), ((1 - mean) / std).tolist(), (1 / STEPS / std).tolist())

    @classmethod
    def join(cls, scales: Sequence["PixelScale | None"]) -> "PixelScale | None":
        """Return the scale of several batches. It has a step if most of them show the same."""
        known = [x for x in scales if x is not None]
        if len({len(x.low) for x in known}) != 1:
            return None
        low = np.min([x.low for x in known], axis=0)
        high = np.max([x.high for x in known], axis=0)
        steps = [x.step for x in known if x.step]
        has_step = 2 * len(steps) > len(known) and _are_same(np.array(steps), steps[0])
        return cls(low.tolist(), high.tolist(), steps[0] if has_step else None)

    def is_unlike(self, fitted: "PixelScale") -> bool:
        """Return whether these images were plainly prepared otherwise than the `fitted` ones."""
        if self.step and fitted.step and len(self.step) == len(fitted.step):
            span = np.maximum(self.high, fitted.high) - np.minimum(self.low, fitted.low)
            fits_in_8_bits = (span <= (1 + SAME_SCALE) * STEPS * np.array(fitted.step)).all()
            return not (_are_same(np.array(self.step), fitted.step) and fits_in_8_bits)
        is_blank = list(self.low) == list(self.high)
        is_smaller = TIMES_SMALLER * self._peak() < fitted._peak() and not is_blank
        return self._peak() > TIMES_LARGER * fitted._peak() or is_smaller

    def describe(self) -> str:
        """Return the range, and any step, in words."""
        text = f"from {min(self.low):.3g} to {max(self.high):.3g}"
        return f"{text} in steps of {self.step[0]:.3g}" if self.step else text

    def _peak(self) -> float:
        """Return the largest magnitude, but at least 1, as images in a unit range may be dark."""
        return max(1.0, -min(self.low), max(self.high))


def _steps(values: np.ndarray) -> list[float] | None:
    """Return each channel's step, if its ascending `values` lie on 256 even levels."""
    gaps = np.diff(values)
    if np.count_nonzero(gaps, axis=1).min() < FEWEST_LEVELS:
        return None
    span = values[:, -1] - values[:, 0]
    n_steps = np.rint(span / gaps.min(axis=1, where=gaps > 0, initial=np.inf))
    if n_steps.max() > STEPS:
        return None
    step = span / n_steps
    in_steps = gaps / step[:, None]
    return step.tolist() if np.abs(in_steps - np.rint(in_steps)).max() < OFF_STEP else None


def _are_same(steps: np.ndarray, fitted: Sequence[float]) -> bool:
    return bool((np.abs(steps / np.array(fitted) - 1) <= SAME_SCALE).all())
