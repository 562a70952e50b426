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

from ..._deprecated import as_viewed
from ..._support import OpenSetWarning, loader_generator, make_warning, warn_of
from .decoding import (
    DECODING_THREAD,
    UnreadableImage,
    as_rgb,
    choose_range,
    deep_values,
    extremes,
    is_deep,
    opened,
)
from .preprocessing import Prepare, Preprocessing

RANGE_SAMPLE = 256  # images, spread through the data

RawImage: TypeAlias = str | PathLike[str] | Image.Image


Loss: TypeAlias = Literal["cropped", "no_value_range", "clipped"]

LEAST_KEPT = 0.4  # of the long side; the usual crop keeps half of a 16:9 photo
TOLERATED_CROPPED = 0.1  # of the images, as any collection of photos has some panoramas


class DecodedBatch(NamedTuple):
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
        rgb = as_rgb(image, as_viewed(prepare), recipe.value_range)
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
) -> Iterator[DecodedBatch]:
    """Yield the images in order from the position `start` on, decoded by this many processes."""
    batches = _DecodedBatches(images, prepare, batch_size, start)
    options: Any = {"num_workers": workers, "pin_memory": pins_memory}
    loader = DataLoader(batches, None, generator=loader_generator(), **options)
    # The user's own function may not be safe in a thread, as when it draws random numbers.
    if workers == 0 and len(batches) > 1 and isinstance(prepare, Preprocessing):
        return _read_ahead(iter(loader))
    return iter(loader)


def _read_ahead(batches: Iterator[DecodedBatch]) -> Iterator[DecodedBatch]:
    """Decode each batch in a thread while the network works on the one before."""
    with ThreadPoolExecutor(1, DECODING_THREAD) as thread:
        ahead = thread.submit(next, batches, None)
        while True:
            batch = ahead.result()
            if batch is None:
                return
            ahead = thread.submit(next, batches, None)
            yield batch


class _DecodedBatches(Dataset[DecodedBatch]):
    """A data set whose items are whole batches, so that a worker can skip unreadable files."""

    def __init__(self, images: Sequence[RawImage], prepare: Prepare, size: int, start: int) -> None:
        self.images = images
        self.prepare = prepare
        self.blocks = [slice(first, first + size) for first in range(start, len(images), size)]

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: int) -> DecodedBatch:
        pixels = {}
        failed = {}
        losses = []
        for position in range(len(self.images))[self.blocks[index]]:
            try:
                pixels[position], lost = prepare_image(self.images[position], self.prepare)
                losses += lost
            except UnreadableImage as error:
                failed[position] = str(error)
        return DecodedBatch(
            _stacked(list(pixels.values()), self.prepare), list(pixels), failed, losses
        )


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
        losses.append("no_value_range")
    return losses


def check_losses(losses: Counter[Loss], n_images: int, name: str) -> list[OpenSetWarning]:
    """Return a warning for each loss that matters among this many images of the data `name`."""
    return [
        make_warning(loss, count=count, n=n_images, share=1 - LEAST_KEPT, data=name)
        for loss, count in losses.items()
        if loss != "cropped" or count > TOLERATED_CROPPED * n_images
    ]
