"""Listing the images in a folder, and skipping the other files."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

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


class Folder(NamedTuple):
    """The files under `root` in a fixed order: the `images`, and the `others`."""

    root: Path
    images: list[Path]
    others: list[Path]

    def name(self, path: Path) -> str:
        relative = path.relative_to(self.root) if self.root.parts else path
        return composed(relative.as_posix())

    def classes(self) -> list[str | None]:
        """Return the top subfolder of each image, or None for one that lies in `root` itself."""
        parts = (self.name(path).partition("/") for path in self.images)
        return [top if slash else None for top, slash, _ in parts]


def composed(name: str) -> str:
    """Return `name` in Unicode's NFC, since macOS may store an é as an e and an accent."""
    return unicodedata.normalize("NFC", name)


def find_images(root: Path) -> Folder:
    """List all images under `root`, without hidden files and what file managers leave behind."""
    if not root.is_dir():
        raise FileNotFoundError(f"the folder {root} does not exist; check the path")
    folder = Folder(root, [], [])
    for path in _walk(root, frozenset()):
        is_image = not path.suffix or path.suffix.lower() in IMAGE_SUFFIXES
        (folder.images if is_image else folder.others).append(path)
    if not folder.images:
        raise ValueError(f"{root} holds no images; give a folder of files such as .jpg or .png")
    return folder


def find_splits(root: Path) -> dict[str, Path]:
    """Return the folders such as "train" and "val", if `root` holds those in place of classes."""
    folders = _subfolders(root)
    splits = {name: path for name, path in folders.items() if name in _SPLITS}
    # One such name among others is a class, as of vehicles.
    is_train_alone = len(folders) == 1 and any(
        name in TRAIN and _subfolders(path) for name, path in splits.items()
    )
    return splits if len(splits) > 1 or is_train_alone else {}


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
