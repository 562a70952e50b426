"""Reading a torchvision transform or a transformers processor as a `Preprocessing`.

Neither library is imported: steps are known by their class names. Each reading is then checked by
running both on test images, so a step that was misread gives no recipe, and never a wrong one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from .preprocessing import Prepare, Preprocessing

# Libraries round differently, by less than one grey level. On noise, another filter or a crop that
# is off by a pixel gives several.
MOST_GREY_LEVELS = 1.0
TEST_SIZES = (301, 407), (402, 299)  # with odd margins, to show how a crop is rounded
CONVNEXT_SQUASHES_FROM = 384  # from this size on, ConvNeXt's processor does not crop

_CONVERSIONS = {
    *("ToTensor", "MaybeToTensor", "PILToTensor", "ToImage", "ToPureTensor"),
    *("ToDtype", "ConvertImageDtype", "RGB", "Identity"),
}
_UNCHANGED = Preprocessing(resize=None, crop=None, mean=[0], std=[1])


def as_prepare(preprocessing: Any) -> Prepare:
    """Return the user's `preprocessing` as a recipe if it can be read, and else as a function."""
    if not callable(preprocessing):
        raise TypeError(
            f"preprocessing={preprocessing!r} cannot be called; pass a torchvision transform, "
            "a transformers image processor, or a function from a PIL image to a tensor"
        )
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
        raise ValueError("a recipe has no limit on the long side")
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
