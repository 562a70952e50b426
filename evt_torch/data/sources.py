"""What users pass as images, in the few forms that a backbone reads."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from .._support import warn_of
from .embedded import Embedded
from .features import Features
from .files.array_files import ARRAY_SUFFIXES
from .files.feature_file import FeatureFile, is_table
from .groups import Groups, as_rule, require_fixed_order, with_groups
from .images import ImageTable, as_image_set
from .images.decoding import in_memory, is_frame
from .images.loading import RawImage, is_raw_image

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


def as_source(
    data: Any,
    needs_classes: bool = False,
    groups: Groups | None = None,
    earlier_rule: str | None = None,
    needs_groups: bool = True,
) -> Any:
    """Return folders, paths and PIL images as an `ImageSet`, and other inputs as they were.

    Embeddings become `Features` or a `FeatureFile`. If the caller `needs_classes`, subfolders that
    cannot be the classes are an error. If it `needs_groups`, an `ImageSet` gets them as
    `with_groups` says; otherwise the rule only tells which column is not the classes.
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
    if needs_groups:
        images = with_groups(images, groups, earlier_rule)
    if needs_classes and images.unclear_classes:
        raise ValueError(images.unclear_classes)
    if needs_classes:
        warn_of(images.oddities)
        images.oddities = ()
    return images


def is_embedded(data: Any) -> bool:
    """Return whether a source holds embeddings already, so that no network has to run."""
    return isinstance(data, FeatureFile | Features)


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
