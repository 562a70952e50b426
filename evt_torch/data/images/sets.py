"""Folders, paths and PIL images as one kind of data set."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from PIL import Image
from torch.utils.data import Dataset

from ..._support.warnings import DataWarning, warn
from ..options import IMAGE_BATCH_SIZE
from ..targets import as_targets
from .decoding import UnreadableImage
from .folders import Folder, find_images, find_splits
from .loading import (
    Batch,
    Loss,
    RawImage,
    describe_losses,
    is_raw_image,
    prepare_image,
    read_batches,
)
from .preprocessing import Prepare

FILES_NAMED = 3  # in a message about many


@dataclass
class ImageSet:
    """Images that have not been decoded yet, with one of the `targets` for each, if any.

    Attributes:
        folder: Where the images were found, if in a single folder.
        doubt: Why the subfolders cannot be the classes, if there are some and they cannot.
        report: Takes a line on each file that is passed over. By default there is one warning.
        unreadable: After a pass, the reason for each image that was left out, by position.
        done: How many images the present pass has been through.
    """

    images: Sequence[RawImage]
    targets: np.ndarray | None = None
    folder: Folder | None = None
    doubt: str | None = None
    batch_size: int = IMAGE_BATCH_SIZE
    workers: int = 0
    report: Callable[[str], None] | None = None
    unreadable: dict[int, str] = field(default_factory=dict)
    done: int = 0

    @classmethod
    def from_folder(cls, folder: Folder) -> "ImageSet":
        """Return the images of `folder`, whose top subfolders are their classes."""
        classes = folder.classes()
        if all(classes):
            return cls(folder.images, np.array(classes, dtype=object), folder)
        if not any(classes):
            return cls(folder.images, None, folder)
        doubt = (
            f"{folder.root} holds images both in subfolders and beside them; "
            "put each in its class's folder"
        )
        return cls(folder.images, None, folder, doubt)

    def __len__(self) -> int:
        return len(self.images)

    @property
    def n_batches(self) -> int:
        return math.ceil(len(self) / self.batch_size)

    def select(self, mask: np.ndarray) -> "ImageSet":
        """Return the images where `mask` is true."""
        images = [self.images[position] for position in np.flatnonzero(mask).tolist()]
        targets = None if self.targets is None else self.targets[mask]
        return replace(self, images=images, targets=targets, unreadable={})

    def readable_files(self) -> list[Path]:
        """Return the file behind each row of the last pass, for a set that consists of files."""
        return [
            cast(Path, path)
            for position, path in enumerate(self.images)
            if position not in self.unreadable
        ]

    def require_clear_classes(self) -> None:
        """Raise an error if there are subfolders that cannot be the classes."""
        if self.doubt:
            raise ValueError(self.doubt)

    def has_only_files(self) -> bool:
        return not any(isinstance(image, Image.Image) for image in self.images)

    def batches(
        self, prepare: Prepare, may_skip: bool, start: int = 0, pins_memory: bool = False
    ) -> Iterator[Batch]:
        """Yield the prepared images from the position `start` on.

        Unreadable files are skipped if allowed, and else an error.
        """
        self.unreadable = {at: why for at, why in self.unreadable.items() if at < start}
        self.done = start
        losses: Counter[Loss] = Counter()
        batching = self.batch_size, self.workers, start, pins_memory
        for batch in read_batches(self.images, prepare, *batching):
            self.done += len(batch.positions) + len(batch.failed)
            losses.update(batch.losses)
            self.unreadable |= batch.failed
            if self.unreadable and (not may_skip or len(self) == 1):
                raise UnreadableImage(self._failures()[0])
            if batch.positions:
                yield batch
        self._report_skipped()
        for message in describe_losses(losses, len(self) - start):
            warn(message, DataWarning)

    def as_dataset(self, prepare: Prepare) -> Dataset[Any]:
        """Return a data set of the prepared images, with their targets if they have any."""
        return _PreparedImages(self, prepare)

    def _failures(self) -> list[str]:
        return [f"cannot read {self.images[at]}: {why}" for at, why in self.unreadable.items()]

    def _report_skipped(self) -> None:
        """Tell of the files that were passed over, and raise an error if no image was read."""
        where = f"in {self.folder.root}" if self.folder and self.folder.root.parts else "given"
        failures = self._failures()
        count = f"{len(failures)} of {len(self)} images {where} are unreadable"
        if self.report is not None:
            for failure in failures:
                self.report(failure)
            if self.folder and self.folder.others:
                names = ", ".join(map(self.folder.name, self.folder.others[:FILES_NAMED]))
                others = f"{len(self.folder.others)} file(s) {where} that are no images"
                self.report(f"passed over {others}: {names}")
        if len(failures) == len(self):
            raise ValueError(f"none of the {len(self)} images {where} can be read; {failures[0]}")
        if failures and self.report is not None:
            self.report(count)
        elif failures:
            warn(f"{count} and were left out; {'; '.join(failures[:FILES_NAMED])}", DataWarning)


@dataclass(eq=False)
class _PreparedImages(Dataset[Any]):
    """An `ImageSet` as a torch data set, for code that makes its own loader."""

    source: ImageSet
    prepare: Prepare

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Any:
        image = self.source.images[index]
        targets = self.source.targets
        try:
            pixels, _ = prepare_image(image, self.prepare)
        except UnreadableImage as error:
            raise UnreadableImage(f"cannot read {image}: {error}; remove the file") from error
        return pixels if targets is None else (pixels, targets[index])


def as_image_set(data: Any) -> ImageSet | None:
    """Return `data` as an `ImageSet` if it is made of paths or PIL images, and else None.

    It may be a folder, one image, a list of these, `(images, labels)`, or `[(image, label), ...]`.
    """
    if isinstance(data, ImageSet):
        return data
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
    """Return the images in a folder, or a single image."""
    if isinstance(item, Image.Image):
        return ImageSet([item])
    path = Path(item)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if not path.is_dir():
        return ImageSet([path])
    images = ImageSet.from_folder(find_images(path))
    parts = find_splits(path)
    if parts:
        images.doubt = (
            f"{path} holds the parts {', '.join(sorted(parts))} of a data set, and not its "
            "classes; give the folder of one part"
        )
    return images


def _from_several(items: list[RawImage]) -> ImageSet:
    """Join folders and single images. They have targets only if all lie in class folders."""
    parts = [_from_one(item) for item in items]
    images = [image for part in parts for image in part.images]
    doubt = next((part.doubt for part in parts if part.doubt), None)
    targets = [part.targets for part in parts if part.targets is not None]
    if len(targets) == len(parts):
        return ImageSet(images, np.concatenate(targets), doubt=doubt)
    if targets:
        doubt = "only some of the images are in class folders; put each in its class's folder"
    return ImageSet(images, doubt=doubt)


def _labelled(images: Any, labels: Any) -> ImageSet:
    if len(images) != len(labels):
        raise ValueError(
            f"there are {len(images)} images and {len(labels)} labels; give one label for each"
        )
    return ImageSet(list(images), as_targets(labels, len(images)))


def _are_raw_images(data: Any) -> bool:
    """Return whether `data` is a list, array or pandas column of paths and PIL images."""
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
