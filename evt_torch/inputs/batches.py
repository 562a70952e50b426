"""Images and labels from the many shapes in which data arrives."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset

from .._support.progress import track
from .arrays import as_labels

BATCH_SIZE = 64
IMAGE_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data")
LABEL_KEYS = ("label", "labels", "target", "targets", "y", "class", "fine_label")


def iterate_batches(data: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    """`(images, labels or None)` from a loader, a dataset, a tensor or a pair of tensors."""
    for batch in track(as_loader(data), "embedding"):
        images, labels = _unpack(batch)
        images = as_images(images)
        if isinstance(labels, int) or getattr(labels, "ndim", None) == 0:
            raise ValueError("the data yields single samples, not batches; wrap it in a DataLoader")
        yield images, None if labels is None else as_labels(labels, len(images), images.device)


def as_images(images: Any) -> Tensor:
    if isinstance(images, np.ndarray):
        return torch.from_numpy(images.copy())
    if not isinstance(images, Tensor) or images.ndim == 0:
        raise TypeError(
            f"images must be a batch in one tensor but are {type(images).__name__}; "
            "apply the classifier's preprocessing and stack the results"
        )
    return images


def as_loader(data: Any) -> Iterable[Any]:
    """`data` as an iterable of batches."""
    if _is_array(data):
        data = TensorDataset(as_images(data))
    elif _is_images_and_labels(data):
        images = as_images(data[0])
        data = TensorDataset(images, as_labels(data[1], len(images), images.device))
    if isinstance(data, Dataset):
        # A generator of its own leaves the global random state alone.
        return DataLoader(data, BATCH_SIZE, generator=torch.Generator())
    if isinstance(data, Mapping):
        return [data]
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise TypeError(
            f"cannot take batches from a {type(data).__name__}; "
            "pass a DataLoader, a Dataset or a tensor of images"
        )
    return data


def _is_array(x: Any) -> bool:
    return isinstance(x, Tensor | np.ndarray)


def _is_images_and_labels(data: Any) -> bool:
    """Tells `(images, labels)` from a list of two bare batches."""
    if not (isinstance(data, tuple | list) and len(data) == 2 and _is_array(data[0])):
        return False
    if isinstance(data[1], list):
        return all(isinstance(label, Integral) for label in data[1])
    return _is_array(data[1]) and data[1].ndim < data[0].ndim


def _unpack(batch: Any) -> tuple[Any, Any]:
    if isinstance(batch, Mapping):
        return _unpack_mapping(batch)
    if isinstance(batch, tuple | list) and batch:
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


def _unpack_mapping(batch: Mapping[Any, Any]) -> tuple[Any, Any]:
    keys = [key for key in IMAGE_KEYS if key in batch][:1]
    keys = keys or [key for key, value in batch.items() if _is_array(value) and value.ndim > 1]
    if len(keys) != 1:
        raise ValueError(
            f"cannot tell which of the batch's keys {list(batch)} holds the images; "
            f"name it one of {IMAGE_KEYS}, or yield (images, labels)"
        )
    return batch[keys[0]], next((batch[key] for key in LABEL_KEYS if key in batch), None)
