"""From a decoded image to a network's input, and reading a user's transform as such a recipe.

Neither torchvision nor transformers is imported: their steps are known by their class names. Each
reading is checked by running both on test images, so a misread step never gives a wrong recipe.
"""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._support import derived
from ..compat.deprecation import warn_of_as_viewed
from ..flags import INTERPOLATIONS, NO_CROP

MAX_ASPECT = 16  # a thinner strip would grow to gigabytes, of which only the centre is kept
MAX_INPUT_PIXELS = 2**25  # 400 MB as floats; a head file must not ask for any size that it likes

Size: TypeAlias = int | Sequence[int]
Prepare: TypeAlias = Callable[[Image.Image], Tensor]
"""Turns one RGB image into a network's input `(channels, height, width)`."""


# Libraries round differently, by less than one grey level. On noise, another filter or a crop that
# is off by a pixel gives several.
MOST_GREY_LEVELS = 1.0
TEST_SIZES = (301, 407), (402, 299)  # with odd margins, to show how a crop is rounded
CONVNEXT_SQUASHES_FROM = 384  # from this size on, ConvNeXt's processor does not crop

_CONVERSIONS = {
    *("ToTensor", "MaybeToTensor", "PILToTensor", "ToImage", "ToPureTensor"),
    *("ToDtype", "ConvertImageDtype", "RGB", "Identity"),
}


ValueRange: TypeAlias = Sequence[float]
"""The values that become black and white."""


@dataclass(frozen=True)
class Preprocessing:
    """This transform resizes an image, crops its centre and normalises it. Head files store it.

    The defaults are those of torchvision's ImageNet classifiers.

    Attributes:
        resize: The length of the short side, or `(height, width)`. None keeps the size.
        crop: The side of the centre square, or `(height, width)`. None keeps the whole image.
        mean: The mean to subtract from pixels that run from 0 to 1. Give one value for all
            channels, or one for each.
        std: The standard deviation to divide them by.
        interpolation: Pillow's filter for resizing, such as "bilinear" or "bicubic".
        grey_channels: 1 or 3 turns the image grey, with that many channels. 0 keeps its colours.
        crop_rounds_down: Where a margin is odd, round it down as transformers does, and not to
            even as torchvision does.
        as_viewed: Apply the EXIF rotation, lay transparent parts on white and scale 16-bit values.
            `ImageFolder` does none of these.
        value_range: The values that become black and white in images of more than 8 bits. If it is
            None, `fit` chooses them.
        draft: Decode a large JPEG file at a reduced scale, which is several times faster and moves
            pixels by up to about one grey level. If it is None, a fit on image files does so.
    """

    resize: Size | None = 256
    crop: Size | None = 224
    mean: Sequence[float] = (0.485, 0.456, 0.406)
    std: Sequence[float] = (0.229, 0.224, 0.225)
    interpolation: str = "bilinear"
    grey_channels: int = 0
    crop_rounds_down: bool = False
    as_viewed: bool = True
    value_range: ValueRange | None = None
    draft: bool | None = field(default=None, compare=False, repr=False)  # the steps are the same

    def __post_init__(self) -> None:
        # Plain tuples, so that a recipe can be saved as JSON, and equals the one read back.
        object.__setattr__(self, "resize", _as_size(self.resize))
        object.__setattr__(self, "crop", _as_size(self.crop))
        object.__setattr__(self, "mean", tuple(map(float, self.mean)))
        object.__setattr__(self, "std", tuple(map(float, self.std)))
        self._check_sizes()
        self._check_colours()
        if self.value_range is not None:
            object.__setattr__(self, "value_range", _as_range(self.value_range))
        if self.interpolation not in INTERPOLATIONS:
            raise ValueError(
                f"interpolation={self.interpolation!r} is not valid; use one of {INTERPOLATIONS}"
            )

    def __call__(self, image: Image.Image) -> Tensor:
        """Return an RGB image as float32 `(channels, height, width)`."""
        # In NumPy, whose work stays on the calling thread.
        values = resized_and_cropped(image, self).transpose(2, 0, 1)
        pixels = np.empty((self.grey_channels or 3, *values.shape[1:]), np.float32)
        pixels[:] = values
        pixels /= 255
        pixels -= np.array(self.mean, np.float32)[:, None, None]
        pixels /= np.array(self.std, np.float32)[:, None, None]
        return torch.from_numpy(pixels)

    def overridden(
        self,
        resize: int | None,
        crop: int | None,
        mean: Sequence[float] | None,
        std: Sequence[float] | None,
        interpolation: str | None = None,
    ) -> "Preprocessing":
        """Return a copy with the values that are not None. One size alone counts for both."""
        return replace(
            self,
            resize=resize or crop or self.resize,
            crop=crop or resize or self.crop,
            mean=mean or self.mean,
            std=std or self.std,
            interpolation=interpolation or self.interpolation,
        )

    def without_crop(self) -> "Preprocessing":
        """Return a copy that squeezes the whole image into the size of the crop."""
        if self.crop is None:
            return self
        return replace(self, resize=_sides(self.crop), crop=None)

    def kept_share(self, width: int, height: int) -> float:
        """Return the share that the crop keeps of the side from which it cuts more."""
        if self.crop is None:
            return 1.0
        sides: Sequence[float] = height, width
        if isinstance(self.resize, int):
            sides = [side * self.resize / min(sides) for side in sides]
        elif self.resize is not None:
            sides = self.resize
        return min(kept / side for kept, side in zip(_sides(self.crop), sides, strict=True))

    def describe(self) -> str:
        """Return the steps in words."""
        steps = []
        if self.value_range is not None:
            black, white = self.value_range
            steps.append(f"16-bit or float values from {black:g} (black) to {white:g} (white)")
        if self.draft:
            steps.append("large JPEGs decoded at a reduced scale")
        if self.grey_channels:
            steps.append("turned grey")
        if isinstance(self.resize, int):
            steps.append(f"short side scaled to {self.resize} ({self.interpolation})")
        elif self.resize is not None:
            steps.append(f"scaled to {_in_words(self.resize)} ({self.interpolation})")
        if self.crop is not None:
            steps.append(f"centre of {_in_words(self.crop)} kept")
        for name, values in ("mean", self.mean), ("std", self.std):
            steps.append(" ".join([name, *(f"{value:g}" for value in values)]))
        return ", ".join(steps)

    def with_draft(self) -> "Preprocessing":
        """Return a copy with the `draft` of a new fit on image files, unless that is set."""
        # `ImageFolder` decodes in full, and "nearest" keeps the noise that a draft averages out.
        suits = self.as_viewed and self.resize is not None and self.interpolation != "nearest"
        return replace(self, draft=True) if suits and self.draft is None else self

    def input_pixels(self) -> int:
        """Return how many pixels a square image is given, or 1 if it keeps its own size."""
        return math.prod(self.input_size() or ())

    def input_size(self) -> tuple[int, int] | None:
        """Return the height and the width that a square image is given, unless it keeps its own."""
        size = self.crop or self.resize
        return None if size is None else _sides(size)

    def resized_size(self, width: int, height: int) -> tuple[int, int]:
        """Return the width and the height to which such an image is scaled, before the crop."""
        if self.resize is None:
            return width, height
        if not isinstance(self.resize, int):
            return self.resize[1], self.resize[0]
        short = min(width, height)
        return int(self.resize * width / short), int(self.resize * height / short)

    @property
    def filter(self) -> Image.Resampling:
        """Pillow's constant for the `interpolation`."""
        return Image.Resampling[self.interpolation.upper()]

    def _resized(self, image: Image.Image) -> Image.Image:
        longest = MAX_ASPECT * min(image.size)
        if isinstance(self.resize, int) and max(image.size) > longest:
            image = self._centre(image, *(min(side, longest) for side in image.size))
        return image.resize(self.resized_size(*image.size), self.filter)

    def _centre(self, image: Image.Image, width: int, height: int) -> Image.Image:
        left = self._margin(image.width - width)
        top = self._margin(image.height - height)
        return image.crop((left, top, left + width, top + height))

    def _margin(self, excess: int) -> int:
        # An image that is too small is padded with black, the odd pixel last, as in torchvision.
        if self.crop_rounds_down or excess < 0:
            return int(excess / 2)
        return round(excess / 2)

    def _check_sizes(self) -> None:
        resized = (math.inf, math.inf) if self.resize is None else _sides(self.resize)
        cropped = resized if self.crop is None else _sides(self.crop)
        if not all(1 <= crop <= resize for crop, resize in zip(cropped, resized, strict=True)):
            raise ValueError(
                f"cannot crop {self.crop} pixels from {self.resize}; use 1 <= crop <= resize"
            )
        for name, size in ("resize", self.resize), ("crop", self.crop):
            if size is not None and math.prod(_sides(size)) > MAX_INPUT_PIXELS:
                raise ValueError(
                    f"{name}={size} gives images of over {MAX_INPUT_PIXELS:,} pixels; use a "
                    "smaller size, and do not trust a head file that asks for this one"
                )

    def _check_colours(self) -> None:
        """Raise an error unless `mean` and `std` suit the number of channels."""
        if self.grey_channels not in (0, 1, 3):
            raise ValueError(f"grey_channels={self.grey_channels!r} is not valid; use 0, 1 or 3")
        counts_fit = {len(self.mean), len(self.std)} <= {1, self.grey_channels or 3}
        if not (counts_fit and math.isfinite(sum([*self.mean, *self.std])) and min(self.std) > 0):
            raise ValueError(
                f"mean={self.mean} and std={self.std} are not valid; "
                "give one finite value each, or one for each channel, with std above 0"
            )


def resized_and_cropped(image: Image.Image, preprocessing: Preprocessing) -> np.ndarray:
    """Return an image as uint8 `(height, width, channels)`, which is yet to be `normalized`."""
    if preprocessing.grey_channels:
        image = image.convert("L")
    if preprocessing.resize is not None:
        image = preprocessing._resized(image)
    if preprocessing.crop is not None:
        height, width = _sides(preprocessing.crop)
        image = preprocessing._centre(image, width, height)
    return np.atleast_3d(np.asarray(image))


def normalized(images: Tensor, preprocessing: Preprocessing) -> Tensor:
    """Finish a batch of `resized_and_cropped` images on its device, to the very same values."""
    n, height, width, _ = images.shape
    channels = preprocessing.grey_channels or 3
    pixels = images.new_empty(n, channels, height, width, dtype=torch.float32)
    pixels.copy_(images.permute(0, 3, 1, 2))
    white, mean, std = _constants(preprocessing, images.device)
    return pixels.div_(white).sub_(mean).div_(std)


@derived
def _constants(preprocessing: Preprocessing, device: torch.device) -> list[Tensor]:
    # Tensors, since CUDA divides by a plain number through its rounded reciprocal.
    each = [255], preprocessing.mean, preprocessing.std
    return [torch.tensor(x, dtype=torch.float32, device=device)[:, None, None] for x in each]


def preprocessing_from(arguments: argparse.Namespace, default: Preprocessing) -> Preprocessing:
    """Return `default` with the values that the flags of `add_network_options` give."""
    keeps_all = arguments.crop == NO_CROP
    sizes = arguments.resize, None if keeps_all else arguments.crop
    recipe = default.overridden(*sizes, arguments.mean, arguments.std, arguments.interpolation)
    if arguments.range is not None:
        recipe = replace(recipe, value_range=arguments.range, as_viewed=True)
    return recipe.without_crop() if keeps_all else recipe


def _as_range(value_range: ValueRange) -> ValueRange:
    values = tuple(map(float, value_range))
    if not (len(values) == 2 and math.isfinite(sum(values)) and values[0] < values[1]):
        raise ValueError(f"{value_range!r} is not a range; give two finite values, the lower first")
    return values


def _as_size(size: Size | None) -> Size | None:
    """Return `size` as a plain int or a pair. A sequence of one number counts as that number."""
    if size is None:
        return None
    sides = tuple(int(side) for side in (size if isinstance(size, Iterable) else [size]))
    if len(sides) not in (1, 2):
        raise ValueError(f"{size!r} is not a size; give one number, or (height, width)")
    return sides[0] if len(sides) == 1 else sides


def _sides(size: Size) -> tuple[int, int]:
    """Return the height and the width."""
    return (size, size) if isinstance(size, int) else (size[0], size[1])


def _in_words(size: Size) -> str:
    return "{} x {}".format(*_sides(size))


_UNCHANGED = Preprocessing(resize=None, crop=None, mean=[0], std=[1])


def as_prepare(preprocessing: Any) -> Prepare:
    """Return the user's `preprocessing` as a recipe if it can be read, and else as a function."""
    if not callable(preprocessing):
        raise TypeError(
            f"preprocessing={preprocessing!r} cannot be called; pass a torchvision transform, "
            "a transformers image processor, or a function from a PIL image to a tensor"
        )
    if "spatial_shapes" in getattr(preprocessing, "model_input_names", ()):
        raise ValueError(
            "this image processor cuts each image into a varying grid of patches, as SigLIP2's "
            "NaFlex does; use a checkpoint of a fixed size, or pass its batches as dicts"
        )
    warn_of_as_viewed(preprocessing)
    return read_transform(preprocessing) or _as_function(preprocessing)


def read_transform(transform: Any) -> Preprocessing | None:
    """Return the recipe that does what `transform` does, or None if there is none."""
    if isinstance(transform, Preprocessing):
        return transform
    try:
        recipe = _read_processor(transform) if _is_processor(transform) else _read_steps(transform)
        if recipe is not None and are_alike(recipe, _as_function(transform)):
            return recipe
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):
        pass  # it has settings that a recipe lacks, or does not take PIL images
    return None


def are_alike(recipe: Preprocessing, other: Prepare) -> bool:
    """Return whether both give the same pixels for images of noise, up to rounding."""
    rng = np.random.default_rng(0)
    for size in TEST_SIZES:
        image = Image.fromarray(_noise(rng, size, recipe))
        ours = recipe(image)
        theirs = other(image)
        if not isinstance(theirs, Tensor) or ours.shape != theirs.shape:
            return False
        grey_levels = 255 * max(recipe.std) * (ours - theirs).abs().mean()
        if not grey_levels <= MOST_GREY_LEVELS:
            return False
    return True


@lru_cache
def are_same_steps(first: Preprocessing, second: Preprocessing) -> bool:
    """Return whether two recipes give the same pixels, for deep images too."""
    ranges = {first.value_range, second.value_range} - {None}
    return first == second or (len(ranges) < 2 and are_alike(first, second))


def _noise(rng: np.random.Generator, size: tuple[int, int], recipe: Preprocessing) -> np.ndarray:
    """Return noise a little larger than the recipe's output, so that resizing leaves it rough."""
    scale = int(np.max(recipe.resize or recipe.crop or 1)) / 256
    height, width = (max(round(side * scale), 8) for side in size)
    # Not the full range, since libraries clip a bicubic filter's overshoot at different steps.
    return rng.integers(48, 208, (height, width, 3), dtype=np.uint8)


def _read_steps(transform: Any) -> Preprocessing | None:
    """Return the recipe that a torchvision transform seems to be, or None for an unknown step."""
    recipe = _UNCHANGED
    for step in _steps(transform):
        kind = type(step).__name__
        if kind == "ImageClassification":  # the `transforms()` of torchvision's weights
            sizes = step.resize_size, step.crop_size
            recipe = Preprocessing(*sizes, step.mean, step.std, step.interpolation.value)
        elif kind == "Resize" and step.max_size is None:
            interpolation = getattr(step.interpolation, "value", step.interpolation)
            recipe = replace(recipe, resize=step.size, interpolation=interpolation)
        elif kind == "CenterCrop":
            height, width = step.size
            recipe = replace(recipe, crop=height if height == width else step.size)
        elif kind == "Grayscale":
            recipe = replace(recipe, grey_channels=step.num_output_channels)
        elif kind == "Normalize":
            recipe = replace(recipe, mean=_values(step.mean), std=_values(step.std))
        elif kind not in _CONVERSIONS:
            return None
    return recipe


def _steps(transform: Any) -> Iterator[Any]:
    kind = type(transform).__name__
    if kind not in ("Compose", "Sequential"):
        yield transform
        return
    for step in transform.transforms if kind == "Compose" else transform:
        yield from _steps(step)


def _read_processor(processor: Any) -> Preprocessing:
    """Return the recipe that a transformers image processor seems to be."""
    recipe = replace(_UNCHANGED, crop_rounds_down=True)
    if processor.do_normalize:
        mean = _values(processor.image_mean)
        std = _values(processor.image_std)
        recipe = replace(recipe, mean=mean, std=std)
    if processor.do_resize:
        interpolation = Image.Resampling(processor.resample).name.lower()
        recipe = replace(recipe, resize=_size(processor.size), interpolation=interpolation)
    if getattr(processor, "do_center_crop", False):
        return replace(recipe, crop=_size(processor.crop_size))

    # ConvNeXt's processor, which ResNets use too, states the size after the crop.
    crop_share = getattr(processor, "crop_pct", None)
    side = recipe.resize
    if crop_share is None or not isinstance(side, int):
        return recipe
    if side >= CONVNEXT_SQUASHES_FROM:
        return replace(recipe, resize=(side, side))
    return replace(recipe, resize=int(side / crop_share), crop=side)


def _size(size: Any) -> Any:
    if size.get("longest_edge"):
        raise ValueError("a Preprocessing has no limit on the long side")
    return size.get("shortest_edge") or (size["height"], size["width"])


def _values(values: Any) -> list[float]:
    # Through text, so that float32's 0.485 is saved as 0.485.
    return [float(str(value)) for value in np.asarray(values, dtype=np.float32).flatten()]


def _is_processor(transform: Any) -> bool:
    return hasattr(transform, "preprocess") and hasattr(transform, "do_resize")


def _as_function(transform: Any) -> Prepare:
    return _Processor(transform) if _is_processor(transform) else transform


@dataclass(frozen=True)
class _Processor:
    """A transformers processor, as a function from one image to one tensor."""

    processor: Any

    def __call__(self, image: Image.Image) -> Tensor:
        return self.processor(image, return_tensors="pt")["pixel_values"][0]
