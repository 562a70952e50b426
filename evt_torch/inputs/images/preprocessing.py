"""From a decoded image to a network's input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor

MAX_ASPECT = 16


@dataclass(frozen=True)
class Preprocessing:
    """torchvision's evaluation recipe: scale the short side, crop the centre, standardise."""

    resize: int = 256
    crop: int = 224
    mean: Sequence[float] = (0.485, 0.456, 0.406)
    std: Sequence[float] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"

    def __post_init__(self) -> None:
        if not 1 <= self.crop <= self.resize:
            raise ValueError(
                f"cannot crop {self.crop} pixels from {self.resize}; use 1 <= crop <= resize"
            )
        counts_fit = {len(self.mean), len(self.std)} <= {1, 3}
        if not (counts_fit and math.isfinite(sum([*self.mean, *self.std])) and min(self.std) > 0):
            raise ValueError(
                f"mean={self.mean} and std={self.std} are not valid; "
                "give one or three finite values each, with std above 0"
            )

    def overridden(
        self,
        resize: int | None,
        crop: int | None,
        mean: Sequence[float] | None,
        std: Sequence[float] | None,
    ) -> "Preprocessing":
        """With the values that are not None. One size alone means that nothing is cropped away."""
        if resize is None and crop is None:
            resize, crop = self.resize, self.crop
        sizes = [size for size in (resize, crop) if size is not None]
        return replace(
            self, resize=sizes[0], crop=sizes[-1], mean=mean or self.mean, std=std or self.std
        )

    def __call__(self, image: Image.Image) -> Tensor:
        short = min(image.size)
        # A thin strip would grow to gigabytes, of which only the centre is kept.
        image = _centre(image, *(min(side, MAX_ASPECT * short) for side in image.size))
        width, height = (int(self.resize * side / short) for side in image.size)
        image = image.resize((width, height), Image.Resampling[self.interpolation.upper()])
        pixels = torch.from_numpy(np.array(_centre(image, self.crop, self.crop))) / 255
        return ((pixels - torch.tensor(self.mean)) / torch.tensor(self.std)).permute(2, 0, 1)


def _centre(image: Image.Image, width: int, height: int) -> Image.Image:
    left, top = round((image.width - width) / 2), round((image.height - height) / 2)
    return image.crop((left, top, left + width, top + height))
