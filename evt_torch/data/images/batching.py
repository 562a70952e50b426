"""Decoding images in batches, in a pool of threads or processes that works ahead of the network."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..._support import loader_generator, map_ahead, thread_count, thread_pool
from ..preprocessing import Prepare, Preprocessing, resized_and_cropped
from ..uploading import pinned
from .contents import key_of, read_content
from .decoding import DECODING_THREAD, UnreadableImage, name_of, with_jpeg_ending
from .loading import Loss, RawImage, as_pixels, decode_image, prepare_image

BATCHES_AHEAD = 2  # so that one is decoded while the other is stacked

Positions: TypeAlias = Sequence[int]
"""Those of a batch's images in their data set."""


class DecodedBatch(NamedTuple):
    """The `pixels` of the images at `positions`, and the reason for each file that `failed`.

    `losses` lists, for each of those images, the ways in which it lost much of what it shows.
    `keys` has the hash of the very bytes that were decoded, by position, if that was asked for.
    """

    pixels: Tensor
    positions: list[int]
    failed: dict[int, str]
    losses: list[list[Loss]]
    keys: dict[int, bytes]

    def map(self, function: Callable[[Tensor], Tensor]) -> "DecodedBatch":
        return self._replace(pixels=function(self.pixels))


class _Source(NamedTuple):
    """The `images` of a pass, and how each is read."""

    images: Sequence[RawImage]
    prepare: Prepare
    allow_truncated: bool
    hashes: bool
    as_bytes: bool

    def prepared(self, position: int) -> Any:
        """Return what `read` gives for the network's input, or for its bytes."""
        return self.read(_image_as_bytes if self.as_bytes else prepare_image, position)

    def read(self, decode: Callable[[RawImage, Prepare], Any], position: int) -> Any:
        """Return what `decode` gives for one image and then any key, or why it is unreadable."""
        image = self.images[position]
        # A file may be overwritten at any time, so its bytes are read once, for both uses.
        content = read_content(image) if self.hashes else None
        if content is not None:
            with suppress(UnreadableImage):  # the file's name makes for a better reason
                return *decode(self._completed(content), self.prepare), key_of(content)
        try:
            return *decode(self._completed(image), self.prepare), None
        except UnreadableImage as error:
            return UnreadableImage(str(error))  # without the traceback, which holds the image

    def _completed(self, image: RawImage) -> RawImage:
        # Pillow's own switch for truncated files would hold for every thread of the program.
        return with_jpeg_ending(image) if self.allow_truncated else image


def _image_as_bytes(item: RawImage, prepare: Any) -> tuple[np.ndarray, list[Loss]]:
    image, losses = decode_image(item, prepare)
    return resized_and_cropped(image, prepare), losses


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
    hashes: bool = False,
    as_bytes: bool = False,
) -> Iterator[DecodedBatch]:
    """Yield one decoded batch for each of the `batches`, which are read a few ahead.

    Args:
        workers: The number of processes that decode. With 0, threads do.
        gpu: The device for which the pixels are to be pinned, if any.
        hashes: Whether the batches are to have the `keys` of image files.
        as_bytes: Whether a `Preprocessing` leaves the pixels to be `normalized` later.
    """
    # PIL images that are not loaded yet may share an open file.
    threads = 1 if any(isinstance(image, Image.Image) for image in images) else thread_count()
    source = _Source(images, prepare, allow_truncated, hashes, as_bytes)
    if workers > 0:
        options: Any = {"num_workers": workers, "pin_memory": gpu is not None}
        dataset = _DecodedBatches(source)
        yield from DataLoader(
            dataset, None, sampler=batches, generator=loader_generator(), **options
        )
        return
    read = _read_by_recipe if isinstance(prepare, Preprocessing) else _read_by_function
    yield from read(source, batches, threads, gpu)


def _read_by_recipe(
    source: _Source,
    batches: Iterable[Positions],
    threads: int,
    gpu: torch.device | None,
) -> Iterator[DecodedBatch]:
    """Decode, prepare and stack in threads, while the network works on an earlier batch."""
    with thread_pool(BATCHES_AHEAD) as stackers, thread_pool(threads, DECODING_THREAD) as decoders:

        def read(positions: Positions) -> DecodedBatch:
            results = decoders.map(source.prepared, positions)
            return _as_batch(positions, results, source.prepare, gpu)

        yield from map_ahead(stackers, read, batches, BATCHES_AHEAD)


def _read_by_function(
    source: _Source,
    batches: Iterable[Positions],
    threads: int,
    gpu: torch.device | None,
) -> Iterator[DecodedBatch]:
    """Decode in threads, but call the user's function in this one: it may not be safe in others."""
    decode_one = partial(source.read, decode_image)

    def finish(decoded: Any) -> Any:
        if isinstance(decoded, UnreadableImage):
            return decoded
        image, losses, key = decoded
        return as_pixels(image, source.prepare), losses, key

    with thread_pool(threads, DECODING_THREAD) as decoders:
        for positions in batches:
            # Only a few ahead, as these images still have their full size.
            decoded = map_ahead(decoders, decode_one, positions, threads)
            yield _as_batch(positions, map(finish, decoded), source.prepare, gpu)


class _DecodedBatches(Dataset[DecodedBatch]):
    """A data set whose items are whole batches, so that a worker can skip unreadable files."""

    def __init__(self, source: _Source) -> None:
        self.source = source

    def __getitem__(self, positions: Positions) -> DecodedBatch:
        return _as_batch(positions, map(self.source.prepared, positions), self.source.prepare)


def _as_batch(
    positions: Positions, results: Iterable[Any], prepare: Prepare, gpu: torch.device | None = None
) -> DecodedBatch:
    """Join the `results` of `_Source.read`, among which there may be errors."""
    pixels = {}
    failed = {}
    losses = []
    keys = {}
    for position, result in zip(positions, results, strict=True):
        if isinstance(result, UnreadableImage):
            failed[position] = str(result)
            continue
        pixels[position], lost, key = result
        losses.append(lost)
        if key is not None:
            keys[position] = key
    stacked = _stacked(list(pixels.values()), prepare)
    return DecodedBatch(pinned(stacked, gpu), list(pixels), failed, losses, keys)


def _stacked(images: list[Any], prepare: Prepare) -> Tensor:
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
    arrays = list(map(np.asarray, images))
    pixels = np.empty((len(arrays), *shapes[0]), arrays[0].dtype)
    return torch.from_numpy(np.stack(arrays, out=pixels))
