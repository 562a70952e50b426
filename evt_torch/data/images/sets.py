"""`ImageSet`: image files and images in memory, as one kind of data set."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from torch.utils.data import Dataset

from ..._support import OpenSetWarning, note, warn, warn_of
from ..cells import composed
from ..features import Features
from ..preprocessing import Prepare
from .decoding import UnreadableImage, is_path, name_of
from .loading import Loss, check_losses, prepare_image

FILES_NAMED = 3  # in a message about many

Unreadable: TypeAlias = Literal["raise", "warn", "list"]
"""What a pass does about a file that it cannot read. With "list", its caller tells the user."""

T = TypeVar("T")
ImageBatch: TypeAlias = tuple[T, list[int], dict[int, str], list[list[Loss]]]
"""The pixels of a batch or what was made of them, and the next three fields of `DecodedBatch`."""


@dataclass
class ImageSet:
    """Images that have not been decoded yet, and what the present pass over them has found.

    Attributes:
        images: Paths, PIL images, bytes and arrays.
        targets, target_names, groups, cells: One for each image, if any; see `Features`.
        root: The folder that they all lie in, within which they are then named.
        others: The files beside them that are no images.
        unclear_classes: Why the subfolders cannot be the classes, if they cannot.
        oddities: What a call that learns the classes should warn of.
        unreadable: The reason for each image that was left out, by position.
        losses: How many of them have lost much in each way.
    """

    images: Sequence[Any]
    targets: np.ndarray | None = None
    groups: np.ndarray | None = None
    root: Path | None = None
    others: Sequence[Path] = ()
    unclear_classes: str | None = None
    target_names: np.ndarray | None = None
    oddities: Sequence[OpenSetWarning] = ()
    cells: np.ndarray | None = None
    unreadable: dict[int, str] = field(default_factory=dict)
    losses: Counter[Loss] = field(default_factory=Counter)

    def __len__(self) -> int:
        return len(self.images)

    def has_only_files(self) -> bool:
        return all(map(is_path, self.images))

    def select(self, positions: Sequence[int]) -> "ImageSet":
        """Return the images at these positions, as a set that no pass has seen."""
        index = list(positions)
        images = ImageSet([self.images[position] for position in index], root=self.root)
        return replace(images, oddities=self.oddities, **self._labels_at(index))

    def describe(self, positions: list[int]) -> Features:
        """Return what is known of these images before they are embedded."""
        files = [self.file(position) for position in positions]
        return Features(
            **self._labels_at(positions),
            names=np.array([self.name(position) for position in positions], dtype=object),
            files=None if None in files else np.array(files, dtype=object),
            source=self.root,
            folder=self.root,
            unclear_classes=self.unclear_classes,
        )

    def file(self, position: int) -> Path | None:
        """Return the path of an image, or None for one in memory."""
        image = self.images[position]
        return Path(image) if is_path(image) else None

    def name(self, position: int) -> str:
        """Return the path of an image within `root`, or as given, or else its position."""
        path = self.file(position)
        if path is None:
            return str(position)
        return composed((path.relative_to(self.root) if self.root else path).as_posix())

    def subfolders(self) -> list[str | None]:
        """Return the top subfolder of each image, or None for one that lies in `root` itself."""
        parts = (self.name(position).partition("/") for position in range(len(self)))
        return [top if slash else None for top, slash, _ in parts]

    def in_one_pass(
        self, batches: Iterable[ImageBatch[T]], on_unreadable: Unreadable
    ) -> Iterator[tuple[T, Features]]:
        """Yield each batch's content with what is known of its images, and note what was lost."""
        self.unreadable = {}
        self.losses = Counter()
        for content, positions, failed, losses in batches:
            self.losses.update(chain.from_iterable(losses))
            self.unreadable |= failed
            if self.unreadable and on_unreadable == "raise":
                raise UnreadableImage(f"{self._failures()[0]}; remove it, or call predict instead")
            if positions:
                yield content, self.describe(positions)
        self._end_pass(on_unreadable)

    def _end_pass(self, on_unreadable: Unreadable) -> None:
        """Tell of the files that were passed over, and warn of what the preprocessing lost."""
        where = f"in {self.root}" if self.root else "given"
        failures = self._failures()
        if len(failures) == len(self) and on_unreadable != "list":
            raise UnreadableImage(none_is_readable(failures, where))
        if len(failures) < len(self):
            for position, reason in self.unreadable.items():
                note("unreadable_image", image=name_of(self.images[position]), reason=reason)
            facts = {"count": len(failures), "n": len(self), "where": where}
            if failures and on_unreadable == "warn":
                warn("unreadable_images", **facts, first="; ".join(failures[:FILES_NAMED]))
            elif failures:
                note("unreadable_count", **facts)
        if self.others:
            names = ", ".join(path.name for path in self.others[:FILES_NAMED])
            note("other_files", count=len(self.others), where=where, first=names)
        warn_of(check_losses(self.losses, len(self), "images"))

    def as_dataset(self, prepare: Prepare) -> Dataset[Any]:
        """Return a data set of the prepared images, with their targets if they have any."""
        return _PreparedImages(self, prepare)

    def _labels_at(self, positions: list[int]) -> dict[str, Any]:
        names = "targets", "target_names", "groups", "cells"
        fields = {name: getattr(self, name) for name in names}
        return {name: x[positions] for name, x in fields.items() if x is not None}

    def _failures(self) -> list[str]:
        unreadable = self.unreadable.items()
        return [f"cannot read {name_of(self.images[at])}: {why}" for at, why in unreadable]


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
            raise UnreadableImage(
                f"cannot read {name_of(image)}: {error}; remove the file"
            ) from error
        return pixels if targets is None else (pixels, targets[index])


def none_is_readable(failures: Sequence[str], where: str) -> str:
    """Return the error message for images of which each is one of the `failures`."""
    if len(failures) == 1:
        return failures[0]
    return f"none of the {len(failures)} images {where} can be read; {failures[0]}"
