"""Decoding and preparing images in batches, and noticing what is lost on the way."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..._support.randomness import loader_generator
from ..._support.warnings import warn
from .decoding import DECODING_THREAD, UnreadableImage, as_rgb, opened
from .depth import choose_range, deep_values, extremes, is_deep
from .preprocessing import Prepare, Preprocessing

RANGE_SAMPLE = 256  # images, spread through the data

RawImage: TypeAlias = str | PathLike[str] | Image.Image


Loss: TypeAlias = Literal["cropped", "no range", "clipped"]

LEAST_KEPT = 0.4  # of the long side; the usual crop keeps half of a 16:9 photo
TOLERATED_CROPPED = 0.1  # of the images, as any collection of photos has some panoramas

_MESSAGES: dict[Loss, str] = {
    "cropped": f"the centre crop cuts off over {1 - LEAST_KEPT:.0%} of the length of {{}}, so "
    "anything at their ends is missed; fit with crop=False or --crop none to keep whole images",
    "no range": "the values of {} are 16-bit or floats, but no range was chosen for them at fit, "
    "so each is scaled from 0 to 1, 255 or 65535 by a guess; fit on such images, or give a "
    "Preprocessing with a value_range, or --range",
    "clipped": "the values of {} are 16-bit or floats, which ImageFolder cuts down to 8 bits; "
    "fit on the folder's path instead, which chooses a range for them",
}


class Batch(NamedTuple):
    """The `pixels` of the images at `positions`, and the reason for each file that `failed`.

    `losses` has an entry for each way in which one of the images lost much of what it shows.
    """

    pixels: Tensor
    positions: list[int]
    failed: dict[int, str]
    losses: list[Loss]


def is_raw_image(item: Any) -> bool:
    """Return whether `item` is a path or a PIL image."""
    return isinstance(item, str | PathLike | Image.Image)


@dataclass
class Preparation:
    """How one call turns paths and PIL images into tensors, should it meet any.

    Attributes:
        prepare: The preprocessing; None if it is not known.
        doubt: A warning to give when it is first used.
        is_confirmed: Whether the call's images are known to get this preprocessing.
    """

    prepare: Prepare | None = None
    doubt: str | None = None
    is_confirmed: bool = False

    def require(self) -> Prepare:
        """Return the preprocessing for use, or raise an error that says how to give it."""
        if self.prepare is None:
            raise ValueError(
                "paths and PIL images need the network's preprocessing, which is not known; pass "
                "the transform that it was validated with as preprocessing=, or pass tensors"
            )
        if self.doubt is not None:
            warn(self.doubt)
        self.doubt = None
        self.is_confirmed = True
        return self.prepare

    def choose_range(self, images: Sequence[RawImage]) -> None:
        """Give a recipe that has none the range of values in any 16-bit or float `images`."""
        recipe = self.prepare
        if not (isinstance(recipe, Preprocessing) and recipe.as_viewed) or recipe.value_range:
            return
        found = []
        for item in images[:: len(images) // RANGE_SAMPLE + 1]:
            with suppress(UnreadableImage), opened(item) as image:
                found.append(extremes(deep_values(image)) if is_deep(image) else None)
        if any(found):
            self.prepare = replace(recipe, value_range=choose_range(list(filter(None, found))))


def prepare_image(item: RawImage, prepare: Prepare) -> tuple[Tensor, list[Loss]]:
    """Decode one image. Return the network's input for it, and what is lost on the way."""
    recipe = prepare if isinstance(prepare, Preprocessing) else Preprocessing(None, None)
    with opened(item) as image:
        was_deep = is_deep(image)
        rgb = as_rgb(image, recipe.as_viewed, recipe.value_range)
    pixels = prepare(rgb)
    if not isinstance(pixels, Tensor):
        raise TypeError(
            f"the preprocessing returned {type(pixels).__name__}; make it return a tensor, "
            "for example by ending it with ToTensor() and Normalize()"
        )
    return pixels, find_losses(rgb, was_deep, recipe)


def prepare_batch(images: Sequence[RawImage], prepare: Prepare) -> Tensor:
    """Return the network's input for all `images`. An unreadable one raises an error."""
    (batch,) = read_batches(images, prepare, len(images))
    for position, reason in batch.failed.items():
        raise UnreadableImage(f"cannot read {images[position]}: {reason}")
    return batch.pixels


def read_batches(
    images: Sequence[RawImage],
    prepare: Prepare,
    batch_size: int,
    workers: int = 0,
    start: int = 0,
    pins_memory: bool = False,
) -> Iterator[Batch]:
    """Yield the images in order from the position `start` on, decoded by this many processes."""
    batches = _Batches(images, prepare, batch_size, start)
    options: Any = {"num_workers": workers, "pin_memory": pins_memory}
    loader = DataLoader(batches, None, generator=loader_generator(), **options)
    # The user's own function may not be safe in a thread, as when it draws random numbers.
    if workers == 0 and len(batches) > 1 and isinstance(prepare, Preprocessing):
        return _read_ahead(iter(loader))
    return iter(loader)


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Decode each batch in a thread while the network works on the one before."""
    with ThreadPoolExecutor(1, DECODING_THREAD) as thread:
        ahead = thread.submit(next, batches, None)
        while True:
            batch = ahead.result()
            if batch is None:
                return
            ahead = thread.submit(next, batches, None)
            yield batch


class _Batches(Dataset[Batch]):
    """A data set whose items are whole batches, so that a worker can skip unreadable files."""

    def __init__(self, images: Sequence[RawImage], prepare: Prepare, size: int, start: int) -> None:
        self.images = images
        self.prepare = prepare
        self.blocks = [slice(first, first + size) for first in range(start, len(images), size)]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: int) -> Batch:
        pixels = {}
        failed = {}
        losses = []
        for position in range(len(self.images))[self.blocks[index]]:
            try:
                pixels[position], lost = prepare_image(self.images[position], self.prepare)
                losses += lost
            except UnreadableImage as error:
                failed[position] = str(error)
        return Batch(_stacked(list(pixels.values()), self.prepare), list(pixels), failed, losses)


def _stacked(images: list[Tensor], prepare: Prepare) -> Tensor:
    shapes = sorted({tuple(image.shape) for image in images})
    if len(shapes) > 1:
        raise ValueError(
            f"the preprocessing gives images of the shapes {shapes[0]} and {shapes[1]}, which do "
            "not fit in one batch; add a crop to it, or resize to (height, width)"
        )
    if not images:
        return torch.empty(0)
    if not isinstance(prepare, Preprocessing):
        return torch.stack(images)
    # In NumPy, since torch would start a second pool of threads beside the network's.
    pixels = np.empty((len(images), *shapes[0]), np.float32)
    return torch.from_numpy(np.stack([image.numpy() for image in images], out=pixels))


def find_losses(image: Image.Image, was_deep: bool, recipe: Preprocessing) -> list[Loss]:
    """Return what `recipe` loses of one image."""
    losses: list[Loss] = []
    if recipe.kept_share(*image.size) < LEAST_KEPT:
        losses.append("cropped")
    if was_deep and not recipe.as_viewed:
        losses.append("clipped")
    elif was_deep and recipe.value_range is None:
        losses.append("no range")
    return losses


def describe_losses(losses: Counter[Loss], n_images: int) -> list[str]:
    """Return a warning for each loss that matters among this many images."""
    return [
        _MESSAGES[loss].format(f"{count:,} of the {n_images:,} images")
        for loss, count in losses.items()
        if loss != "cropped" or count > TOLERATED_CROPPED * n_images
    ]
