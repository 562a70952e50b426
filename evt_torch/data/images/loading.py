"""Decoding and preparing one image, and noticing what is lost on the way."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from typing import IO, Any, Literal, TypeAlias

import numpy as np
from PIL import ExifTags, Image
from torch import Tensor

from ..._support import OpenSetWarning, make_warning, warn_of
from ..preprocessing import MAX_ASPECT, Prepare, Preprocessing
from .decoding import (
    SIDEWAYS,
    UnreadableImage,
    as_rgb,
    choose_range,
    deep_values,
    extremes,
    is_deep,
    is_frame,
    opened,
    orientation_of,
)

RANGE_SAMPLE = 256  # images, spread through the data
# A draft keeps this many times the pixels a side that are needed, so that the filter has its say.
DRAFT_MARGIN = 2

RawImage: TypeAlias = str | PathLike[str] | Image.Image | bytes | IO[bytes] | np.ndarray


Loss: TypeAlias = Literal["cropped", "no_value_range", "clipped"]

LEAST_KEPT = 0.4  # of the long side; the usual crop keeps half of a 16:9 photo
TOLERATED_CROPPED = 0.1  # of the images, as any collection of photos has some panoramas


def is_raw_image(item: Any) -> bool:
    """Return whether `item` is a path, a PIL image, a file's content or object, or a frame."""
    is_plain = isinstance(item, str | PathLike | Image.Image | bytes | bytearray | memoryview)
    return is_plain or is_frame(item) or (hasattr(item, "read") and hasattr(item, "close"))


@dataclass
class Preparation:
    """How one call turns paths and PIL images into tensors, should it meet any.

    Attributes:
        prepare: The preprocessing; None if it is not known.
        warnings: To issue when it is first used.
        is_confirmed: Whether the call's images are known to get this preprocessing.
    """

    prepare: Prepare | None = None
    warnings: Sequence[OpenSetWarning] = ()
    is_confirmed: bool = False

    def require(self) -> Prepare:
        """Return the preprocessing for use, or raise an error that says how to give it."""
        if self.prepare is None:
            raise ValueError(
                "paths and PIL images need the network's preprocessing, which is not known; pass "
                "the transform that it was validated with as preprocessing=, or pass tensors"
            )
        warn_of(self.warnings)
        self.warnings = ()
        self.is_confirmed = True
        return self.prepare

    def complete(self, images: Sequence[RawImage]) -> None:
        """Settle what a recipe leaves to a fit on these `images`: the draft, and any range."""
        if not isinstance(self.prepare, Preprocessing):
            return
        recipe = self.prepare = self.prepare.with_draft()
        if recipe.value_range or not recipe.as_viewed:
            return
        found = []
        for item in images[:: len(images) // RANGE_SAMPLE + 1]:
            with suppress(UnreadableImage), opened(item) as image:
                found.append(extremes(deep_values(image)) if is_deep(image) else None)
        if any(found):
            self.prepare = replace(recipe, value_range=choose_range(list(filter(None, found))))


def prepare_image(item: RawImage, prepare: Prepare) -> tuple[Tensor, list[Loss]]:
    """Decode one image. Return the network's input for it, and what is lost on the way."""
    image, losses = decode_image(item, prepare)
    return as_pixels(image, prepare), losses


def decode_image(item: RawImage, prepare: Prepare) -> tuple[Image.Image, list[Loss]]:
    """Return the RGB image that `prepare` is to get, and what is lost on the way."""
    recipe = prepare if isinstance(prepare, Preprocessing) else Preprocessing(None, None)
    with opened(item) as image:
        was_deep = is_deep(image)
        if recipe.draft and image is not item:  # a draft would change the user's own image
            image = _drafted(image, recipe)
        as_viewed = bool(getattr(prepare, "as_viewed", True))
        rgb = as_rgb(image, as_viewed, recipe.value_range)
    return rgb, find_losses(rgb, was_deep, recipe)


def as_pixels(image: Image.Image, prepare: Prepare) -> Tensor:
    """Return the network's input for a decoded image."""
    pixels = prepare(image)
    if not isinstance(pixels, Tensor):
        raise TypeError(
            f"the preprocessing returned {type(pixels).__name__}; make it return a tensor, "
            "for example by ending it with ToTensor() and Normalize()"
        )
    return pixels


def _drafted(image: Image.Image, recipe: Preprocessing) -> Image.Image:
    """Return a large JPEG in the size that `recipe` scales it to, and any other image as it is.

    It is scaled here, since a draft's sides are rounded up, and would shift the crop.
    """
    is_plain_jpeg = image.format in ("JPEG", "MPO") and image.mode in ("RGB", "L")
    if not is_plain_jpeg or max(image.size) > MAX_ASPECT * min(image.size):
        return image
    orientation = orientation_of(image) if recipe.as_viewed else 1
    full_size = image.size
    width, height = recipe.resized_size(*full_size)
    if orientation in SIDEWAYS:
        height, width = recipe.resized_size(image.height, image.width)
    draft = image.draft(None, (DRAFT_MARGIN * width, DRAFT_MARGIN * height))
    if draft is None or image.size == full_size:
        return image
    _, box = draft
    scaled = image.resize((width, height), recipe.filter, box)
    scaled.info = {}
    scaled.getexif()[ExifTags.Base.Orientation] = orientation
    return scaled


def find_losses(image: Image.Image, was_deep: bool, recipe: Preprocessing) -> list[Loss]:
    """Return what `recipe` loses of one image."""
    losses: list[Loss] = []
    if recipe.kept_share(*image.size) < LEAST_KEPT:
        losses.append("cropped")
    if was_deep and not recipe.as_viewed:
        losses.append("clipped")
    elif was_deep and recipe.value_range is None:
        losses.append("no_value_range")
    return losses


def check_losses(losses: Counter[Loss], n_images: int, name: str) -> list[OpenSetWarning]:
    """Return a warning for each loss that matters among this many images of the data `name`."""
    return [
        make_warning(loss, count=count, n=n_images, share=1 - LEAST_KEPT, data=name)
        for loss, count in losses.items()
        if loss != "cropped" or count > TOLERATED_CROPPED * n_images
    ]
