"""From the many forms in which users pass images to an `ImageSet`."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import as_targets
from ..files.feature_file import is_table
from ..listed_columns import join_cells
from .decoding import in_memory, is_path
from .folders import find_images, find_splits
from .listing import ImageTable, read_listing, with_labels_beside
from .loading import RawImage, is_raw_image
from .sets import ImageSet


def as_image_set(data: Any) -> ImageSet | None:
    """Return `data` as an `ImageSet` if it is made of images that are not prepared, else None.

    It may be a folder, a table that lists images, one image, a list of these, `(images, labels)`,
    or `[(image, label), ...]`.
    """
    if isinstance(data, ImageSet):
        return data
    if isinstance(data, ImageTable):
        return read_listing(data)
    if is_raw_image(data):
        return _from_one(data)
    if _are_raw_images(data):
        return _from_several(list(data))
    if not (isinstance(data, tuple | list) and data):
        return None
    if all(_is_labelled_image(item) for item in data) and not _is_images_and_names(data):
        images, labels = zip(*data, strict=True)
        return _labelled(images, labels)
    if len(data) == 2 and _are_raw_images(data[0]):
        return _labelled(*data)
    return None


def _from_one(item: RawImage) -> ImageSet:
    """Return the images in a folder or a table, or a single image."""
    if not is_path(item):
        return ImageSet([in_memory(item)])
    path = Path(item)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if not path.is_dir():
        return read_listing(ImageTable(path)) if is_table(path) else ImageSet([path])
    images = with_labels_beside(find_images(path))
    parts = find_splits(path)
    if parts:
        images.unclear_classes = (
            f"{path} holds the parts {', '.join(sorted(parts))} of a data set, and not its "
            "classes; give the folder of one part"
        )
    return images


def _from_several(items: list[RawImage]) -> ImageSet:
    """Join folders and single images. They have targets only if all lie in class folders."""
    parts = [_from_one(item) for item in items]
    images = ImageSet([image for part in parts for image in part.images])
    images.others = [path for part in parts for path in part.others]
    images.unclear_classes = next(filter(None, (part.unclear_classes for part in parts)), None)
    images.oddities = [x for part in parts for x in part.oddities]
    images.cells = join_cells([part.cells for part in parts])
    # Names, since two tables may number their classes differently.
    each = [x.targets if x.target_names is None else x.target_names for x in parts]
    targets = [x for x in each if x is not None]
    if len(targets) == len(parts):
        images.targets = np.concatenate(targets)
    elif targets:
        images.unclear_classes = (
            "only some of the images are in class folders; put each in its class's folder"
        )
    return images


def _labelled(images: Any, labels: Any) -> ImageSet:
    if len(images) != len(labels):
        raise ValueError(
            f"there are {len(images)} images and {len(labels)} labels; give one label for each"
        )
    return ImageSet(list(map(in_memory, images)), as_targets(labels, len(images)))


def _are_raw_images(data: Any) -> bool:
    """Return whether `data` is a list, array or pandas column of images that are not prepared."""
    is_sequence = isinstance(data, tuple | list) or (
        hasattr(data, "tolist") and getattr(data, "ndim", None) == 1
    )
    return is_sequence and len(data) > 0 and all(map(is_raw_image, data))


def _is_labelled_image(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and is_raw_image(item[0])


def _is_images_and_names(data: Any) -> bool:
    """Tell `(two images, two names)` from two pairs of an image and its name."""
    if len(data) != 2:
        return False
    second = data[0][1]
    return is_raw_image(second) and (not isinstance(second, str) or Path(second).is_file())
