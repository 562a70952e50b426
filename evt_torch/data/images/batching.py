"""Decoding images in batches, in a pool of threads or processes that works ahead of the network."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..._support import loader_generator, map_ahead, thread_count, thread_pool
from ..preprocessing import Prepare, Preprocessing
from ..uploading import pinned
from .decoding import DECODING_THREAD, UnreadableImage, name_of, with_jpeg_ending
from .loading import Loss, RawImage, as_pixels, decode_image, prepare_image

BATCHES_AHEAD = 2  # so that one is decoded while the other is stacked

Positions: TypeAlias = Sequence[int]
"""Those of a batch's images in their data set."""


class DecodedBatch(NamedTuple):
    """The `pixels` of the images at `positions`, and the reason for each file that `failed`.

    `losses` lists, for each of those images, the ways in which it lost much of what it shows.
    """

    pixels: Tensor
    positions: list[int]
    failed: dict[int, str]
    losses: list[list[Loss]]

    def map(self, function: Callable[[Tensor], Tensor]) -> "DecodedBatch":
        return self._replace(pixels=function(self.pixels))


def prepare_batch(images: Sequence[RawImage], prepare: Prepare) -> Tensor:
    """Return the network's input for all `images`. An unreadable one raises an error."""
    (batch,) = read_batches(images, prepare, [range(len(images))])
    for position, reason in batch.failed.items():
        raise UnreadableImage(f"cannot read {name_of(images[position])}: {reason}")
    return batch.pixels


def read_batches(
    images: Sequence[RawImage],
    prepare: Prepare,
    batches: Iterable[Positions],
    workers: int = 0,
    gpu: torch.device | None = None,
    allow_truncated: bool = False,
) -> Iterator[DecodedBatch]:
    """Yield one decoded batch for each of the `batches`, which are read a few ahead.

    Args:
        workers: The number of processes that decode. With 0, threads do.
        gpu: The device for which the pixels are to be pinned, if any.
    """
    # PIL images that are not loaded yet may share an open file.
    threads = 1 if any(isinstance(image, Image.Image) for image in images) else thread_count()
    if allow_truncated:
        images = cast(Sequence[RawImage], _WithJpegEndings(images))
    if workers > 0:
        options: Any = {"num_workers": workers, "pin_memory": gpu is not None}
        dataset = _DecodedBatches(images, prepare)
        yield from DataLoader(
            dataset, None, sampler=batches, generator=loader_generator(), **options
        )
        return
    read = _read_by_recipe if isinstance(prepare, Preprocessing) else _read_by_function
    yield from read(images, prepare, batches, threads, gpu)


def _read_by_recipe(
    images: Sequence[RawImage],
    prepare: Prepare,
    batches: Iterable[Positions],
    threads: int,
    gpu: torch.device | None,
) -> Iterator[DecodedBatch]:
    """Decode, prepare and stack in threads, while the network works on an earlier batch."""
    prepare_one = partial(_or_error, prepare_image, images, prepare)
    with thread_pool(BATCHES_AHEAD) as stackers, thread_pool(threads, DECODING_THREAD) as decoders:

        def read(positions: Positions) -> DecodedBatch:
            return _as_batch(positions, decoders.map(prepare_one, positions), prepare, gpu)

        yield from map_ahead(stackers, read, batches, BATCHES_AHEAD)


def _read_by_function(
    images: Sequence[RawImage],
    prepare: Prepare,
    batches: Iterable[Positions],
    threads: int,
    gpu: torch.device | None,
) -> Iterator[DecodedBatch]:
    """Decode in threads, but call the user's function in this one: it may not be safe in others."""
    decode_one = partial(_or_error, decode_image, images, prepare)

    def finish(decoded: Any) -> Any:
        if isinstance(decoded, UnreadableImage):
            return decoded
        image, losses = decoded
        return as_pixels(image, prepare), losses

    with thread_pool(threads, DECODING_THREAD) as decoders:
        for positions in batches:
            # Only a few ahead, as these images still have their full size.
            decoded = map_ahead(decoders, decode_one, positions, threads)
            yield _as_batch(positions, map(finish, decoded), prepare, gpu)


class _WithJpegEndings:
    """Gives each of the `images` so that it is decoded as far as it goes.

    Pillow's own switch for that would hold for every thread of the program.
    """

    def __init__(self, images: Sequence[RawImage]) -> None:
        self.images = images

    def __getitem__(self, position: int) -> RawImage:
        return with_jpeg_ending(self.images[position])


class _DecodedBatches(Dataset[DecodedBatch]):
    """A data set whose items are whole batches, so that a worker can skip unreadable files."""

    def __init__(self, images: Sequence[RawImage], prepare: Prepare) -> None:
        self.images = images
        self.prepare = prepare

    def __getitem__(self, positions: Positions) -> DecodedBatch:
        prepare_one = partial(_or_error, prepare_image, self.images, self.prepare)
        return _as_batch(positions, map(prepare_one, positions), self.prepare)


def _or_error(
    read: Callable[[RawImage, Prepare], Any], images: Sequence[RawImage], prepare: Prepare, at: int
) -> Any:
    """Return what `read` gives for one image, or else why that is unreadable."""
    try:
        return read(images[at], prepare)
    except UnreadableImage as error:
        return UnreadableImage(str(error))  # without the traceback, which holds the image


def _as_batch(
    positions: Positions, results: Iterable[Any], prepare: Prepare, gpu: torch.device | None = None
) -> DecodedBatch:
    """Join the `results` of `prepare_image`, among which there may be errors."""
    pixels = {}
    failed = {}
    losses = []
    for position, result in zip(positions, results, strict=True):
        if isinstance(result, UnreadableImage):
            failed[position] = str(result)
            continue
        pixels[position], lost = result
        losses.append(lost)
    stacked = _stacked(list(pixels.values()), prepare)
    return DecodedBatch(pinned(stacked, gpu), list(pixels), failed, losses)


def _stacked(images: list[Tensor], prepare: Prepare) -> Tensor:
    shapes = sorted({tuple(image.shape) for image in images})
    if len(shapes) > 1:
        raise ValueError(
            f"the preprocessing gives images of the shapes {shapes[0]} and {shapes[1]}, which do "
            "not fit in one batch; add a crop to it, or resize to (height, width)"
        )
    if not images:
        return torch.empty(0, device="cpu")
    if not isinstance(prepare, Preprocessing):
        return torch.stack(images)
    # In NumPy, since torch would start a second pool of threads beside the network's.
    pixels = np.empty((len(images), *shapes[0]), np.float32)
    return torch.from_numpy(np.stack([image.numpy() for image in images], out=pixels))
