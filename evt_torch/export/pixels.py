"""A `Preprocessing` as tensor operations, for a graph that starts at an image of any size.

ONNX's own Resize differs from Pillow's by enough to change labels. So each axis is resized and
cropped by one matrix of Pillow's weights, which the graph computes from the image's size.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..data import Preprocessing
from ..data.preprocessing import MAX_ASPECT

LUMA = (0.299, 0.587, 0.114)  # as Pillow turns RGB grey
BICUBIC_A = -0.5


def _sinc(x: Tensor) -> Tensor:
    return torch.where(x == 0, 1.0, torch.sin(torch.pi * x) / (torch.pi * x))


def _bicubic(x: Tensor) -> Tensor:
    x = x.abs()
    near = ((BICUBIC_A + 2) * x - (BICUBIC_A + 3)) * x * x + 1
    far = (((x - 5) * x + 8) * x - 4) * BICUBIC_A
    return torch.where(x < 1, near, far * (x < 2))


# Each takes a pixel's distance from the centre, in pixels of the smaller of both images.
FILTERS: dict[str, Callable[[Tensor], Tensor]] = {
    "box": lambda x: ((x > -0.5) & (x <= 0.5)).float(),
    "bilinear": lambda x: (1 - x.abs()).clamp(min=0),
    "hamming": lambda x: _sinc(x) * (0.54 + 0.46 * torch.cos(torch.pi * x)) * (x.abs() < 1),
    "bicubic": _bicubic,
    "lanczos": lambda x: _sinc(x) * _sinc(x / 3) * (x.abs() < 3),
}


class PixelSteps(nn.Module):
    """Turns a uint8 image `(height, width, 3)` into a batch of one, as the `recipe` does."""

    def __init__(self, recipe: Any) -> None:
        super().__init__()
        if not isinstance(recipe, Preprocessing):
            raise ValueError(
                "preprocess=True needs a preprocessing whose steps are known; attach with "
                "preprocessing=evt.Preprocessing(...), or leave out preprocess="
            )
        size = recipe.input_size()
        if size is None or (recipe.crop is None and isinstance(recipe.resize, int)):
            raise ValueError(
                "preprocess=True needs a preprocessing that gives every image one size; add a "
                "crop, or resize to (height, width)"
            )
        self.recipe = recipe
        self.size = size
        self.training = False

    def forward(self, image: Tensor) -> Tensor:
        recipe = self.recipe
        pixels = image.permute(2, 0, 1).float()
        if recipe.grey_channels:
            pixels = _as_levels((pixels * _by_channel(LUMA)).sum(dim=0, keepdim=True))
        rows = torch.arange(image.shape[0])
        columns = torch.arange(image.shape[1])
        short_side = torch.minimum(rows[-1], columns[-1]) + 1
        # Pillow rounds after each axis. It goes across first, but for tall images in some versions.
        pixels = _as_levels(pixels @ self._weights(columns, short_side, axis=1).T)
        pixels = _as_levels(self._weights(rows, short_side, axis=0) @ pixels)
        pixels = pixels.expand(recipe.grey_channels or 3, -1, -1)
        return ((pixels / 255 - _by_channel(recipe.mean)) / _by_channel(recipe.std))[None]

    def _weights(self, index: Tensor, short_side: Tensor, axis: int) -> Tensor:
        """Return how much each pixel along an axis adds to each one that is kept of that axis."""
        resize = self.recipe.resize
        length = used = resized = index[-1] + 1
        if isinstance(resize, int):
            used = torch.minimum(length, MAX_ASPECT * short_side)
            resized = resize * used // short_side
        elif resize is not None:
            resized = torch.full_like(length, resize[axis])
        source = (index - self._margin(length - used))[None]
        target = (torch.arange(self.size[axis]) + self._margin(resized - self.size[axis]))[:, None]

        # In whole numbers as far as it goes, so that a pixel on a filter's edge falls as in Pillow.
        if self.recipe.interpolation == "nearest":
            weights = ((2 * target + 1) * used // (2 * resized) == source).float()
        else:
            distance = (2 * source + 1) * resized - (2 * target + 1) * used
            scale = 2 * torch.maximum(used, resized)
            weights = FILTERS[self.recipe.interpolation](distance.float() / scale.float())
        weights = weights * ((source >= 0) & (source < used))
        is_inside = (target >= 0) & (target < resized)  # beyond a small image, the crop is black
        return torch.where(is_inside, weights / weights.sum(dim=1, keepdim=True), 0.0)

    def _margin(self, excess: Tensor) -> Tensor:
        """Return `Preprocessing`'s margin before a crop that leaves out so many pixels."""
        half = excess.abs() // 2
        if not self.recipe.crop_rounds_down:
            half = half + (excess.clamp(min=0) % 4 == 3).long()  # a half goes to the even number
        return torch.where(excess < 0, -half, half)


def _by_channel(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)[:, None, None]


def _as_levels(pixels: Tensor) -> Tensor:
    return (pixels + 0.5).floor().clamp(0, 255)
