"""Folders, paths and PIL images as one kind of data set."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
from PIL import Image
from torch.utils.data import Dataset

from ..._support import note, warn, warn_of
from ..arrays import as_targets
from ..samples import Samples
from .decoding import UnreadableImage, is_image_file
from .loading import Loss, RawImage, check_losses, is_raw_image, prepare_image
from .preprocessing import Prepare

FILES_NAMED = 3  # in a message about many

Unreadable: TypeAlias = Literal["raise", "warn", "list"]
"""What a pass does about a file that it cannot read. With "list", its caller tells the user."""


# With the types that may not decode, so that they are reported as unreadable images.
IMAGE_SUFFIXES = frozenset(
    {".avif", ".bmp", ".gif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg", ".png", ".webp"}
    | {".pbm", ".pgm", ".pnm", ".ppm", ".tif", ".tiff"}
    | {".arw", ".cr2", ".cr3", ".dng", ".heic", ".heif", ".jxl", ".nef", ".svg"}
)
_CLUTTER = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r"})

TRAIN = ("train", "training")
VALIDATION = ("val", "valid", "validation")
_SPLITS = (*TRAIN, *VALIDATION, "test", "testing", "dev", "eval", "calibration")


@dataclass
class ImageSet:
    """Images that have not been decoded yet, and what the present pass over them has found.

    Attributes:
        images: Paths and PIL images.
        targets, groups: One for each image, if any; see `Samples`.
        root: The folder that they all lie in, within which they are then named.
        others: The files beside them that are no images.
        unclear_classes: Why the subfolders cannot be the classes, if they cannot.
        unreadable: The reason for each image that was left out, by position.
        losses: How many of them have lost much in each way.
    """

    images: Sequence[Any]
    targets: np.ndarray | None = None
    groups: np.ndarray | None = None
    root: Path | None = None
    others: Sequence[Path] = ()
    unclear_classes: str | None = None
    unreadable: dict[int, str] = field(default_factory=dict)
    losses: Counter[Loss] = field(default_factory=Counter)

    def __len__(self) -> int:
        return len(self.images)

    def has_only_files(self) -> bool:
        return not any(isinstance(image, Image.Image) for image in self.images)

    def select(self, positions: Sequence[int]) -> "ImageSet":
        """Return the images at these positions, as a set that no pass has seen."""
        index = list(positions)
        return ImageSet(
            [self.images[position] for position in index],
            None if self.targets is None else self.targets[index],
            None if self.groups is None else self.groups[index],
            self.root,
        )

    def describe(self, positions: list[int]) -> Samples:
        """Return what is known of these images before they are embedded."""
        files = [self.file(position) for position in positions]
        return Samples(
            targets=None if self.targets is None else self.targets[positions],
            groups=None if self.groups is None else self.groups[positions],
            names=np.array([self.name(position) for position in positions], dtype=object),
            files=None if None in files else np.array(files, dtype=object),
            source=self.root,
        )

    def file(self, position: int) -> Path | None:
        """Return the path of an image, or None for a PIL image."""
        image = self.images[position]
        return None if isinstance(image, Image.Image) else Path(image)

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

    def start_pass(self) -> None:
        """Drop what an earlier pass has found."""
        self.unreadable = {}
        self.losses = Counter()

    def take_in(
        self, failed: dict[int, str], losses: list[list[Loss]], on_unreadable: Unreadable
    ) -> None:
        """Note what the next batch of the pass has shown; see `DecodedBatch`."""
        self.losses.update(chain.from_iterable(losses))
        self.unreadable |= failed
        if self.unreadable and on_unreadable == "raise":
            raise UnreadableImage(f"{self._failures()[0]}; remove it, or call predict instead")

    def end_pass(self, on_unreadable: Unreadable) -> None:
        """Tell of the files that were passed over, and warn of what the preprocessing lost."""
        where = f"in {self.root}" if self.root else "given"
        failures = self._failures()
        if len(failures) == len(self) and on_unreadable != "list":
            raise UnreadableImage(none_is_readable(failures, where))
        if len(failures) < len(self):
            for position, reason in self.unreadable.items():
                note("unreadable_image", image=self.images[position], reason=reason)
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

    def _failures(self) -> list[str]:
        return [f"cannot read {self.images[at]}: {why}" for at, why in self.unreadable.items()]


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


def none_is_readable(failures: Sequence[str], where: str) -> str:
    """Return the error message for images of which each is one of the `failures`."""
    if len(failures) == 1:
        return failures[0]
    return f"none of the {len(failures)} images {where} can be read; {failures[0]}"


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
    images = find_images(path)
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
    targets = [part.targets for part in parts if part.targets is not None]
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


def composed(name: str) -> str:
    """Return `name` in Unicode's NFC, since macOS may store an é as an e and an accent."""
    return unicodedata.normalize("NFC", name)


def find_images(root: Path) -> ImageSet:
    """Return the images under `root`, whose top subfolders are their classes.

    Hidden files, and what file managers leave behind, are passed over in silence.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"the folder {root} does not exist; check the path")
    paths: list[Path] = []
    others: list[Path] = []
    has_subfolders = any(map(Path.is_dir, root.iterdir()))
    for path in _walk(root, frozenset()):
        is_image = not path.suffix or path.suffix.lower() in IMAGE_SUFFIXES
        if not path.suffix and path.parent == root and has_subfolders:
            is_image = is_image_file(path)  # a LICENSE beside class folders is no stray image
        (paths if is_image else others).append(path)
    if not paths:
        raise ValueError(f"{root} holds no images; give a folder of files such as .jpg or .png")

    images = ImageSet(paths, root=root, others=others)
    classes = images.subfolders()
    if all(classes):
        images.targets = np.array(classes, dtype=object)
    elif any(classes):
        images.unclear_classes = (
            f"{root} holds images both in subfolders and beside them, such as "
            f"{paths[classes.index(None)].name}; put each in its class's folder"
        )
    return images


def find_splits(root: Path) -> dict[str, Path]:
    """Return the folders such as "train" and "val", if `root` holds those in place of classes."""
    folders = _subfolders(root)
    splits = {name: path for name, path in folders.items() if name in _SPLITS}
    # One such name among others is a class, as of vehicles.
    is_train_alone = len(folders) == 1 and any(
        name in TRAIN and _subfolders(path) for name, path in splits.items()
    )
    return splits if len(splits) > 1 or is_train_alone else {}


def find_train_and_validation(root: Path) -> tuple[Path, Path | None] | None:
    """Return the training and validation folders, if `root` holds such parts and not classes."""
    splits = find_splits(root)
    if not splits:
        return None
    train = next((splits[name] for name in TRAIN if name in splits), None)
    validation = next((splits[name] for name in VALIDATION if name in splits), None)
    if train is None:
        raise ValueError(
            f"{root} holds the parts {', '.join(sorted(splits))} of a data set, and not its "
            "classes; give the folder of the training images"
        )
    return train, validation


def _subfolders(root: Path) -> dict[str, Path]:
    paths = root.iterdir() if root.is_dir() else ()
    return {x.name.lower(): x for x in paths if x.is_dir() and not x.name.startswith((".", "__"))}


def _walk(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    """Yield the files under `folder` in order, following links but not in a circle.

    Data sets are often assembled from links.
    """
    real = folder.resolve()
    if real in ancestors:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.lower() in _CLUTTER:
            continue
        if path.is_dir():
            yield from _walk(path, ancestors | {real})
        else:
            yield path
