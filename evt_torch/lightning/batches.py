"""Bringing a batch of the bank or of unknowns into the form that the module's own code expects."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from ..data import Signature, split_batch

FEWEST_IMAGE_AXES = 3  # with the batch's; labels have fewer


def map_tensors(batch: Any, function: Callable[[Tensor], Tensor]) -> Any:
    return apply_to_collection(batch, Tensor, function)


def first_view(batch: Any, signature: Signature, axes: int | None) -> Any:
    """Return a batch with one view of each image, where contrastive training gives several.

    They may be in a list, side by side, or stacked on one axis more than the usual `axes`.
    """
    if isinstance(batch, Mapping):
        views = {key: x[0] for key, x in batch.items() if _are_views(x)}
        return {**batch, **views} if views else batch
    if not (isinstance(batch, tuple | list) and batch) or signature.required > 1:
        return batch
    images, *others = batch
    if _are_views(images):
        images = images[0]
    if not _are_images(images):
        return batch
    if axes is not None and images.ndim == axes + 1:
        images = images[:, 0]
    while others and _are_images(others[0]) and others[0].shape[:2] == images.shape[:2]:
        del others[0]
    return [images, *others]


def layout_of(batch: Any) -> Any:
    """Return what two batches share if the same code can unpack them."""
    if isinstance(batch, Tensor):
        return batch.ndim
    if isinstance(batch, Mapping):
        return {key: layout_of(x) for key, x in batch.items()}
    if isinstance(batch, tuple | list) and not all(isinstance(x, str) for x in batch):
        return [layout_of(x) for x in batch]
    return None


def shaped_like(example: Any, images: Tensor, labels: Any, signature: Signature) -> Any:
    """Return a batch like the `example`, with these `images`, and `labels` if they are a tensor.

    Any other tensor repeats the example's first sample.
    """
    own_inputs, own_labels = split_batch(first_view(example, signature, None), signature)

    def replace(x: Tensor) -> Tensor:
        if x.ndim == images.ndim and x.shape == own_inputs.main.shape:
            return images
        if x is own_labels and isinstance(labels, Tensor):
            return labels
        is_per_sample = x.ndim > 0 and len(x) == len(own_inputs.main)
        return torch.cat([x[:1]] * len(images)) if is_per_sample else x

    return map_tensors(example, replace)


def _are_images(x: Any) -> bool:
    return isinstance(x, Tensor) and x.ndim >= FEWEST_IMAGE_AXES


def _are_views(x: Any) -> bool:
    return isinstance(x, tuple | list) and len(x) > 0 and all(map(_are_images, x))
