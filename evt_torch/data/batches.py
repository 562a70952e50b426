"""A network's inputs and their targets, from the many shapes in which data arrives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from .._support import blocks, loader_generator
from .images import Preparation
from .images.batching import prepare_batch
from .images.loading import is_raw_image

BATCH_SIZE = 64
IMAGE_KEYS = ("pixel_values", "image", "images", "img", "input", "inputs", "x", "data", "input_ids")
LABEL_KEYS = ("label", "labels", "target", "targets", "y", "class", "fine_label")
SETTING = bool | int | float | str | None  # an argument of a network that is not for each sample


class Signature(NamedTuple):
    """The `names` of the arguments of a network's `forward`, and how many are `required`."""

    names: tuple[str, ...] = ()
    required: int = 1

    def without_labels(self) -> "Signature":
        """Return itself, or raise an error if `forward` demands labels, as ArcFace's may."""
        for name in self.names[1 : self.required]:
            if name.startswith(("label", "target")):
                raise TypeError(
                    f"the network's forward needs {name!r}, which new images do not have; give it "
                    "the default None and skip any margin then, or attach to the part that makes "
                    "the features"
                )
        return self


class NetworkInputs(NamedTuple):
    """The arguments of one call of a network. The first one holds the images.

    Attributes:
        entries: If they come from a dict, all of it but the labels, with the images first.
        is_one_dict: Whether the network takes the `kwargs` as a single argument.
    """

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    entries: dict[str, Any] | None = None
    is_one_dict: bool = False

    @property
    def main(self) -> Tensor:
        return self.args[0] if self.args else next(iter(self.kwargs.values()))

    def map(self, function: Callable[[Tensor], Tensor]) -> "NetworkInputs":
        def apply(x: Any) -> Any:
            return function(x) if isinstance(x, Tensor) else x

        kwargs = {name: apply(x) for name, x in self.kwargs.items()}
        # Not `_replace`, whose result torch.compile loses at a graph break in torch 2.11.
        return NetworkInputs(tuple(map(apply, self.args)), kwargs, self.entries, self.is_one_dict)

    @property
    def image_size(self) -> tuple[int, ...] | None:
        """The height and the width, if these are images."""
        return tuple(self.main.shape[2:]) if self.main.ndim == 4 else None

    def can_be_split(self) -> bool:
        """Return whether each input is a tensor with a row for each sample, or a plain setting."""
        rows = self.main.shape[:1]
        return all(
            x.shape[:1] == rows if isinstance(x, Tensor) else isinstance(x, SETTING)
            for x in (*self.args, *self.kwargs.values())
        )

    def split(self, size: int) -> list["NetworkInputs"]:
        """Return parts of up to `size` samples. Several need inputs that `can_be_split`."""
        if size >= len(self.main):
            return [self]
        return [self._select(block) for block in blocks(len(self.main), size)]

    def _select(self, block: slice) -> "NetworkInputs":
        entries = self.entries and NetworkInputs((), self.entries).map(lambda x: x[block]).kwargs
        return self.map(lambda x: x[block])._replace(entries=entries)

    def in_one_dict(self) -> "NetworkInputs":
        """Return the inputs for a network that takes a whole dict, like a SentenceTransformer."""
        if self.entries is None:
            return self
        kwargs = {name: _from_numpy(x) for name, x in self.entries.items()}
        return NetworkInputs((), kwargs, is_one_dict=True)


def split_batch(
    batch: Any, signature: Signature, preparation: Preparation | None = None
) -> tuple[NetworkInputs, Any]:
    """Return the network's inputs, and the targets as they are. Other entries are dropped.

    `preparation` is for a batch that holds paths or PIL images.
    """
    if isinstance(batch, Mapping):
        return _split_mapping(batch, signature, preparation)
    if not (isinstance(batch, tuple | list) and batch) or _is_raw_batch(batch):
        return NetworkInputs((as_images(batch, preparation),), {}), None
    if isinstance(batch[0], Mapping) and not isinstance(batch[-1], Mapping):
        return _split_mapping(batch[0], signature, preparation)[0], batch[1]
    n = max(signature.required, 1)
    inputs = NetworkInputs(tuple(as_images(item, preparation) for item in batch[:n]), {})
    return inputs, batch[n] if len(batch) > n else None


def as_images(images: Any, preparation: Preparation | None = None) -> Tensor:
    """Return a batch of images as one tensor. Paths and PIL images need a `preparation`."""
    if _is_raw_batch(images):
        return prepare_batch(images, (preparation or Preparation()).require())
    images = _from_numpy(images)
    if not isinstance(images, Tensor) or images.ndim == 0:
        raise TypeError(
            f"images must be a batch in one tensor but are {type(images).__name__}; "
            "apply the classifier's preprocessing, pad any sequences, and stack the results"
        )
    return images


def as_loader(data: Any, batch_size: int | None = None) -> Iterable[Any]:
    """Return `data` as an iterable of batches."""
    if _is_array(data):
        data = _Columns([data])
    elif _is_columns(data):
        data = _Columns(data)
    # A Hugging Face `Dataset` is no torch `Dataset`, and iterates over single samples.
    if isinstance(data, Dataset) or (
        hasattr(data, "with_format") and not isinstance(data, Mapping)
    ):
        # A generator of its own leaves the global random state alone.
        size = batch_size or BATCH_SIZE
        return DataLoader(data, size, collate_fn=_collate, generator=loader_generator())
    if isinstance(data, Mapping):
        return [data]
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise TypeError(
            f"cannot take batches from a {type(data).__name__}; "
            "pass a folder, a DataLoader, a Dataset or a tensor of images"
        )
    return data


class _Columns(Dataset[tuple[Any, ...]]):
    """A data set of equally long columns, like `TensorDataset` but for arrays and lists too."""

    def __init__(self, columns: Sequence[Any]) -> None:
        sizes = [len(column) for column in columns]
        if len(set(sizes)) > 1:
            raise ValueError(
                f"the images and labels have the lengths {sizes}; give one label for each image"
            )
        self.columns = [x if _is_array(x) else list(x) for x in columns]

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        items = (column[index] for column in self.columns)
        return tuple(x.copy() if isinstance(x, np.ndarray) else x for x in items)


def _collate(samples: list[Any]) -> Any:
    """Stack what can be stacked. Raw images and ragged lists stay lists, as they may be unused."""
    first = samples[0]
    if isinstance(first, Mapping):
        return {key: _stack([sample[key] for sample in samples]) for key in first}
    if isinstance(first, tuple | list):
        return [_stack(list(column)) for column in zip(*samples, strict=True)]
    return samples if is_raw_image(first) else default_collate(samples)


def _stack(values: list[Any]) -> Any:
    try:
        if isinstance(values[0], list):
            return default_collate([np.array(value) for value in values])
        return default_collate(values)
    except (RuntimeError, TypeError, ValueError):
        return values


def _is_raw_batch(x: Any) -> bool:
    return isinstance(x, tuple | list) and len(x) > 0 and all(map(is_raw_image, x))


def _is_array(x: Any) -> bool:
    return isinstance(x, Tensor | np.ndarray)


def _is_columns(data: Any) -> bool:
    """Return whether `data` is `(images, ..., labels)`, and not a list of bare batches."""
    if not (isinstance(data, tuple | list) and len(data) > 1 and _is_array(data[0])):
        return False
    first = data[0]
    last = data[-1]
    if not _is_array(last):
        return isinstance(last, list | tuple) or hasattr(last, "to_numpy")
    if len(data) == 2 and last.ndim == first.ndim == 2 and len(last) == len(first):
        # Rows with one-hot labels, or two batches of rows.
        if last.shape[1] != first.shape[1]:
            return True
        return _is_in_unit_range(last) and not _is_in_unit_range(first)
    return last.ndim < first.ndim


def _is_in_unit_range(x: Any) -> bool:
    return bool(((x >= 0) & (x <= 1)).all())


def _split_mapping(
    batch: Mapping[Any, Any], signature: Signature, preparation: Preparation | None
) -> tuple[NetworkInputs, Any]:
    """Return the images in a dict, with the entries that `forward` names, and any targets."""
    main = _main_key(batch, signature)
    is_keyword = main in signature.names[1:]
    keywords = signature.names if is_keyword else signature.names[1:]
    others = [name for name in keywords if name not in (main, *LABEL_KEYS)]
    kwargs = {name: _from_numpy(batch[name]) for name in others if name in batch}
    images = as_images(batch[main], preparation)
    targets = next((batch[key] for key in LABEL_KEYS if key in batch), None)
    entries = {main: images} | {
        key: x for key, x in batch.items() if key not in (main, *LABEL_KEYS)
    }
    if is_keyword:
        return NetworkInputs((), {main: images} | kwargs, entries), targets
    return NetworkInputs((images,), kwargs, entries), targets


def _main_key(batch: Mapping[Any, Any], signature: Signature) -> Any:
    """Return the key of the images in a dict: a usual name, or else its only batch of arrays."""
    keys = [key for key in (*IMAGE_KEYS, *signature.names[:1]) if key in batch]
    if "pixel_values" in keys:
        return "pixel_values"
    if keys:  # of raw and prepared images, the latter are the floats
        arrays = [key for key in keys if _is_array(batch[key]) and batch[key].ndim > 1]
        floats = [key for key in arrays if "float" in str(batch[key].dtype)]
        return (floats or arrays or keys)[0]
    keys = [key for key in batch if key not in (*LABEL_KEYS, *signature.names[1:])]
    keys = [key for key in keys if _is_array(batch[key]) and batch[key].ndim > 1]
    if len(keys) != 1:
        raise ValueError(
            f"cannot tell which of the batch's keys {list(batch)} holds the images; "
            f"name it one of {IMAGE_KEYS}, or yield (images, labels)"
        )
    return keys[0]


def _from_numpy(value: Any) -> Any:
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
