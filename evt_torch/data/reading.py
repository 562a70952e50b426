"""Batches for a network from any data that `fit` takes: tensors, loaders, folders and images."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from .._support.progress import track
from .augmentation import FirstPass, check_repeatable, has_own_batches
from .batches import (
    LABEL_KEYS,
    NetworkInputs,
    Signature,
    as_images,
    as_loader,
    iterate_batches,
    split_batch,
)
from .datasets import class_names_of
from .images import ImageSet, Preparation, Preprocessing, as_image_set
from .images.loading import is_raw_image


class LabelledBatch(NamedTuple):
    """A network's `inputs`, their `targets` if any, and the data set's `class_names` for those."""

    inputs: NetworkInputs
    targets: np.ndarray | None
    class_names: Mapping[int, str]


@dataclass(frozen=True)
class DataReader:
    """Turns data, as `resolve` returns it, into the inputs of a network with this `signature`.

    An unreadable file is left out with a warning if `may_skip`, and is an error otherwise.
    """

    signature: Signature
    preparation: Preparation
    may_skip: bool = False
    reads_labels: bool = True
    pins_memory: bool = False
    _first_passes: dict[int, FirstPass] = field(default_factory=dict)  # by the data's id

    def batches(self, data: Any, resumes: bool = False) -> Iterator[LabelledBatch]:
        """Yield the batches of a whole data set, or if it `resumes`, of the images not yet done."""
        signature = self.signature.without_labels()
        if isinstance(data, ImageSet):
            yield from self._image_batches(data, resumes)
            return
        class_names = class_names_of(data)
        loader = as_loader(data)
        first_pass = None
        if has_own_batches(loader):
            first_pass = FirstPass()
            self._first_passes[id(data)] = first_pass
        batches = iterate_batches(loader, signature, self.preparation, self.reads_labels)
        for inputs, targets in batches:
            if first_pass is not None:
                first_pass.add(inputs.main)
            yield LabelledBatch(inputs, targets, class_names)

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
        example = resolve(example)
        if isinstance(example, ImageSet):
            return next(self._image_batches(example)).inputs
        return split_batch(example, self.signature, self.preparation)[0]

    def check_repeatable(self, data: Any, name: str) -> dict[str, str]:
        """Return a finding if `data` gives other images each time that it is read."""
        if id(data) in self._first_passes:
            return self._first_passes[id(data)].compare(data, self._images_of, name)
        loader = data
        if isinstance(data, ImageSet):
            if isinstance(self.preparation.prepare, Preprocessing):
                return {}  # a recipe has no random steps
            loader = data.as_dataset(self.preparation.require())
        return check_repeatable(as_loader(loader), self._images_of, name)

    def _images_of(self, batch: Any) -> Tensor:
        return split_batch(batch, self.signature, self.preparation)[0].main

    def _image_batches(self, images: ImageSet, resumes: bool = False) -> Iterator[LabelledBatch]:
        start = images.done if resumes else 0
        batches = images.batches(self.preparation.require(), self.may_skip, start, self.pins_memory)
        for batch in track(batches, "embedding", images.n_batches - start // images.batch_size):
            targets = None if images.targets is None else images.targets[batch.positions]
            yield LabelledBatch(NetworkInputs((batch.pixels,), {}), targets, {})


def tensor_inputs(images: Tensor, more: tuple[Any, ...], named: dict[str, Any]) -> NetworkInputs:
    """Return the inputs of a call whose first argument is a tensor. Labels are dropped."""
    kwargs = {name: value for name, value in named.items() if name not in LABEL_KEYS}
    return NetworkInputs((as_images(images), *more), kwargs)


def resolve(data: Any, needs_classes: bool = False) -> Any:
    """Return folders, paths and PIL images as an `ImageSet`, and other data as it was.

    If the caller `needs_classes`, subfolders that cannot be the classes are an error.
    """
    if isinstance(data, Iterator):
        data = _look_into(data)
    images = as_image_set(data)
    if images is None:
        return data
    if needs_classes:
        images.require_clear_classes()
    return images


def _look_into(items: Iterator[Any]) -> Any:
    """Return a list if the items are images, as from `Path.glob`, and else an equal iterator."""
    for first in items:
        return [first, *items] if is_raw_image(first) else chain([first], items)
    return items
