"""The one source of batches for a network, from folders, images in memory, loaders and tensors."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

from .._support import OpenSetWarning, track, warn_of
from .arrays import as_targets
from .batches import (
    BATCH_SIZE,
    LABEL_KEYS,
    NetworkInputs,
    Signature,
    as_images,
    as_loader,
    split_batch,
)
from .datasets import FirstPass, check_repeatable, class_names_of, has_own_batches
from .embedded import Embedded
from .files.array_files import ARRAY_SUFFIXES
from .files.feature_file import FeatureFile, is_table
from .groups import Groups, as_rule, require_fixed_order, with_groups
from .images import (
    DecodedBatch,
    ImageSet,
    ImageTable,
    Positions,
    Preparation,
    Preprocessing,
    as_image_set,
    read_batches,
)
from .images.decoding import in_memory, is_frame
from .images.loading import RawImage, is_raw_image
from .images.preprocessing import MAX_INPUT_PIXELS
from .images.sets import Unreadable
from .samples import Samples
from .sharing import in_batches
from .uploading import as_gpu, uploaded

# By the type of device. A GPU needs many images to be busy, and too large a batch is halved.
IMAGE_BATCH_SIZES = {"cpu": 32, "mps": 64, "cuda": 128}

ImageData: TypeAlias = RawImage | ImageTable | Tensor | Dataset[Any] | Iterable[Any] | FeatureFile
"""Images or other inputs of a network, in any form that an attached classifier takes.

- A folder, whose top subfolders are the classes, if it has any.
- A table that lists image files: its path, or an `ImageTable`.
- An image: a path, a PIL image, a file's bytes, a binary file object, or a uint8 array
  `(height, width, channels)` in RGB.
- A list or iterator of images; `(images, labels)`; `[(image, label), ...]`.
- A `DataLoader` or other iterable of batches: tensors, tuples or dicts.
- A torch or Hugging Face `Dataset`.
- A tensor of prepared images, alone or as `(images, labels)`.
- What `embed` has given, the path of its file, or a `FeatureFile` of the network's embeddings.
"""


class Batch(NamedTuple):
    """A network's `inputs`, and what their source says about these `samples`."""

    inputs: NetworkInputs
    samples: Samples

    def map(self, function: Callable[[Tensor], Tensor]) -> "Batch":
        return self._replace(inputs=self.inputs.map(function))


@dataclass(frozen=True)
class DataReader:
    """Turns data, as `as_source` returns it, into the inputs of a network with this `signature`.

    Attributes:
        will_check: Whether `check_repeatable` follows, which needs hashes of some loaders' samples.
        device: The network's, which sets the batch size, and to which a GPU's batches are copied.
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
        return self.batch_size or size

    def batches(self, data: Any) -> Iterator[Batch]:
        """Return the batches of a whole data set."""
        self.signature.without_labels()
        if isinstance(data, ImageSet):
            return self._image_batches(data)
        # Reading ahead in a live stream would hold each answer back until the next input.
        gpu = None if isinstance(data, Iterator) else as_gpu(self.device)
        return uploaded(self._loaded_batches(data), gpu)

    def decode(self, images: ImageSet, batches: Iterable[Positions]) -> Iterator[DecodedBatch]:
        """Return these `batches` of the images, which are decoded and copied to a GPU ahead."""
        self.signature.without_labels()
        gpu = as_gpu(self.device)
        is_single = isinstance(batches, list) and len(batches) == 1
        workers = 0 if is_single else self.workers  # starting them would take longer than the batch
        prepare = self.preparation.require()
        decoded = read_batches(images.images, prepare, batches, workers, gpu, self.allow_truncated)
        return uploaded(decoded, gpu)

    def _loaded_batches(self, data: Any) -> Iterator[Batch]:
        """Yield the batches of a loader, a data set or tensors."""
        class_names = class_names_of(data)
        loader = as_loader(data, self.batch_size or max(self.image_batch_size, BATCH_SIZE))
        first_pass = None
        if self.will_check and has_own_batches(loader):
            first_pass = FirstPass()
            self._first_passes[id(data)] = first_pass
        for batch in track(loader, "embedding"):
            inputs, labels = split_batch(batch, self.signature, self.preparation)
            has_targets = self.reads_labels and labels is not None
            targets = as_targets(labels, len(inputs.main)) if has_targets else None
            if first_pass is not None:
                first_pass.add(inputs.main)
            yield Batch(inputs, Samples(targets=targets).with_class_names(class_names))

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
        images.start_pass()
        batches = in_batches(range(len(images)), self.image_batch_size)
        for pixels, positions, failed, losses in self.decode(images, batches):
            images.take_in(failed, losses, self.on_unreadable)
            if positions:
                yield Batch(NetworkInputs((pixels,), {}), images.describe(positions))
        images.end_pass(self.on_unreadable)


def tensor_inputs(images: Tensor, more: tuple[Any, ...], named: dict[str, Any]) -> NetworkInputs:
    """Return the inputs of a call whose first argument is a tensor. Labels are dropped."""
    kwargs = {name: value for name, value in named.items() if name not in LABEL_KEYS}
    return NetworkInputs((as_images(images), *more), kwargs)


def as_source(
    data: Any,
    needs_classes: bool = False,
    groups: Groups | None = None,
    earlier_rule: str | None = None,
) -> Any:
    """Return folders, paths and PIL images as an `ImageSet`, and other inputs as they were.

    Embeddings become `Samples` or a `FeatureFile`. If the caller `needs_classes`, subfolders that
    cannot be the classes are an error. An `ImageSet` gets its groups as `with_groups` says.
    """
    if isinstance(data, Embedded):
        return data.as_samples()
    if isinstance(data, str | PathLike) and _is_array_file(Path(data)):
        return FeatureFile(data)
    if isinstance(data, Iterator) and not is_raw_image(data):  # as a file object is
        data = _look_into(data)
    require_fixed_order(data, groups)
    rule = as_rule(groups) or earlier_rule
    if rule and isinstance(data, str | PathLike) and is_table(data):
        data = ImageTable(data)
    if rule and isinstance(data, ImageTable):
        data = replace(data, ignore_columns=[*data.ignore_columns, rule])
    images = as_image_set(data)
    if images is None:
        return data
    images = with_groups(images, groups, earlier_rule)
    if needs_classes and images.unclear_classes:
        raise ValueError(images.unclear_classes)
    if needs_classes:
        warn_of(images.oddities)
        images.oddities = ()
    return images


def frames_as_list(data: Any) -> Any:
    """Return a uint8 array `(images, height, width, channels)` as a list, with any labels too."""
    if isinstance(data, tuple) and len(data) == 2:
        listed = frames_as_list(data[0])
        return data if listed is data[0] else (listed, data[1])
    is_stack = isinstance(data, np.ndarray) and data.ndim == 4 and len(data) > 0
    return list(data) if is_stack and is_frame(data[0]) else data


def _is_array_file(path: Path) -> bool:
    return path.suffix.lower() in ARRAY_SUFFIXES and path.is_file()


def _look_into(items: Iterator[Any]) -> Any:
    """Return a list if the items are images, as from `Path.glob`, and else an equal iterator."""
    for first in items:
        if not is_raw_image(first):
            return chain([first], items)
        # A camera may fill one buffer again and again, and a file may be closed for the next.
        return [x.copy() if is_frame(x) else in_memory(x) for x in chain([first], items)]
    return items
