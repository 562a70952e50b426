"""From a data set to batches of the inputs that a network takes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

from .._support import OpenSetWarning, track
from ..data import (
    BATCH_SIZE,
    LABEL_KEYS,
    DecodedBatch,
    Features,
    ImageSet,
    NetworkInputs,
    Positions,
    Preparation,
    Preprocessing,
    Signature,
    Unreadable,
    as_loader,
    as_source,
    class_names_of,
    split_batch,
)
from ..data.arrays import as_targets
from ..data.batches import as_images
from ..data.datasets import FirstPass, check_repeatable, has_own_batches
from ..data.images import read_batches
from ..data.label_entries import unused_entries
from ..data.loaders import each_once
from ..data.preprocessing import MAX_INPUT_PIXELS, normalized
from ..data.sharing import in_batches
from ..data.uploading import as_gpu, uploaded

# By the type of device. A GPU needs many images to be busy, and too large a batch is halved.
IMAGE_BATCH_SIZES = {"cpu": 32, "mps": 64, "cuda": 128}


class Batch(NamedTuple):
    """A network's `inputs`, and what their source says about these `samples`."""

    inputs: NetworkInputs
    samples: Features

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        return self._replace(inputs=self.inputs.map(function))


@dataclass(frozen=True)
class DataReader:
    """Turns data, as `as_source` returns it, into the inputs of a network with this `signature`.

    Attributes:
        will_check: Whether `check_repeatable` follows, which needs hashes of some loaders' samples.
        device: The network's, which sets the batch size, and to which a GPU's batches are copied.
        resized_pixels: Those of the largest copy of an image that one of several networks gets.
        batch_size: For all data but loaders, which have their own.
        workers: The number of processes that decode image files. With 0, threads do.
        allow_truncated: Whether a JPEG that ends early is read as far as it goes.
    """

    signature: Signature
    preparation: Preparation
    on_unreadable: Unreadable = "raise"
    reads_labels: bool = True
    will_check: bool = False
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    resized_pixels: int = 0
    batch_size: int | None = None
    workers: int = 0
    allow_truncated: bool = False
    _first_passes: dict[int, FirstPass] = field(default_factory=dict)  # by the data's id

    @property
    def image_batch_size(self) -> int:
        """The user's `batch_size`, or one that suits the device and the size of the images."""
        size = IMAGE_BATCH_SIZES.get(self.device.type, IMAGE_BATCH_SIZES["cpu"])
        recipe = self.preparation.prepare
        if isinstance(recipe, Preprocessing):  # several batches wait in the host's memory
            size = min(size, MAX_INPUT_PIXELS // recipe.input_pixels())
        if self.resized_pixels:
            size = min(size, MAX_INPUT_PIXELS // self.resized_pixels)
        return self.batch_size or size

    def batches(self, data: Any) -> Iterator[Batch]:
        """Return the batches of a whole data set."""
        self.signature.without_labels()
        if isinstance(data, ImageSet):
            return self._image_batches(data)
        # Reading ahead in a live stream would hold each answer back until the next input.
        gpu = None if isinstance(data, Iterator) else as_gpu(self.device)
        return uploaded(self._loaded_batches(data), gpu)

    def decode(
        self, images: ImageSet, batches: Iterable[Positions], hashes: bool = False
    ) -> Iterator[DecodedBatch]:
        """Return these `batches` of the images, which are decoded and copied to a GPU ahead."""
        self.signature.without_labels()
        gpu = as_gpu(self.device)
        is_single = isinstance(batches, list) and len(batches) == 1
        workers = 0 if is_single else self.workers  # starting them would take longer than the batch
        prepare = self.preparation.require()
        # Bytes are a quarter as much to stack, pin and copy, and a GPU converts them at once.
        as_bytes = gpu is not None and type(prepare) is Preprocessing
        options = workers, gpu, self.allow_truncated, hashes, as_bytes
        decoded = uploaded(read_batches(images.images, prepare, batches, *options), gpu)
        return (_normalized(batch, prepare) for batch in decoded) if as_bytes else decoded

    def _loaded_batches(self, data: Any) -> Iterator[Batch]:
        """Yield the batches of a loader, a data set or tensors."""
        class_names = class_names_of(data)
        loader = as_loader(data, self.batch_size or max(self.image_batch_size, BATCH_SIZE))
        first_pass = None
        if self.will_check and has_own_batches(loader):
            first_pass = FirstPass()
            self._first_passes[id(data)] = first_pass
        for batch in track(each_once(loader), "embedding"):
            inputs, labels = split_batch(batch, self.signature, self.preparation)
            has_targets = self.reads_labels and labels is not None
            targets = as_targets(labels, len(inputs.main)) if has_targets else None
            samples = Features(targets=targets).with_class_names(class_names)
            if self.reads_labels:
                used = [*inputs.args, *inputs.kwargs.values(), labels]
                unused = unused_entries(batch, used, len(inputs.main))
                samples = replace(samples, unused_entries=unused)
            if first_pass is not None:
                first_pass.add(inputs.main)
            yield Batch(inputs, samples)

    def call_inputs(
        self, images: Any, more: tuple[Any, ...], named: dict[str, Any]
    ) -> NetworkInputs:
        """Return the inputs in the arguments of one call of a model."""
        if images is None or isinstance(images, Mapping):
            images = {**(images or {}), **named}
        elif not isinstance(images, tuple | list):
            return tensor_inputs(as_images(images), more, named)
        elif len(images) == 0:  # as from an empty folder; the result has no rows either
            images = as_images([Image.new("RGB", (1, 1))], self.preparation)[:0]
        return split_batch(images, self.signature, self.preparation)[0]

    def first_inputs(self, example: Any) -> NetworkInputs:
        """Return the inputs in one batch, or in the first batch of paths or PIL images."""
        example = as_source(example)
        if isinstance(example, ImageSet):
            return next(self._image_batches(example)).inputs
        return split_batch(example, self.signature, self.preparation)[0]

    def check_repeatable(self, data: Any, name: str) -> list[OpenSetWarning]:
        """Return a warning if `data` gives other images each time that it is read."""
        if id(data) in self._first_passes:
            return self._first_passes[id(data)].compare(data, self._images_of, name)
        loader = data
        if isinstance(data, ImageSet):
            if isinstance(self.preparation.prepare, Preprocessing):
                return []  # a recipe has no random steps
            loader = data.as_dataset(self.preparation.require())
        return check_repeatable(as_loader(loader), self._images_of, name)

    def _images_of(self, batch: Any) -> Tensor:
        return split_batch(batch, self.signature, self.preparation)[0].main

    def _image_batches(self, images: ImageSet) -> Iterator[Batch]:
        """Decode all the images, and keep `images` informed of what the pass has found."""
        batches = in_batches(range(len(images)), self.image_batch_size)
        decoded = (batch[:4] for batch in self.decode(images, batches))
        for pixels, samples in images.in_one_pass(decoded, self.on_unreadable):
            yield Batch(NetworkInputs((pixels,), {}), samples)


def _normalized(batch: DecodedBatch, preprocessing: Any) -> DecodedBatch:
    """Return a batch of bytes as the network takes it."""
    if not batch.positions:
        return batch
    with suppress(torch.cuda.OutOfMemoryError):
        return batch._replace(pixels=normalized(batch.pixels, preprocessing))
    # The network's pass then fetches it, if need be in parts.
    return batch._replace(pixels=normalized(batch.pixels.cpu(), preprocessing))


def tensor_inputs(images: Tensor, more: tuple[Any, ...], named: dict[str, Any]) -> NetworkInputs:
    """Return the inputs of a call whose first argument is a tensor. Labels are dropped."""
    kwargs = {name: value for name, value in named.items() if name not in LABEL_KEYS}
    return NetworkInputs((as_images(images), *more), kwargs)
