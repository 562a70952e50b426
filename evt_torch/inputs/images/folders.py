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


class Folder(NamedTuple):
    """`images` and `others` are the files under `root`, in a fixed order."""

    root: Path
    images: list[Path]
    others: list[Path]

    def name(self, path: Path) -> str:
        # Composed, because macOS may store the é of a class as e and an accent.
        relative = path.relative_to(self.root) if self.root.parts else path
        return unicodedata.normalize("NFC", relative.as_posix())

    def classes(self) -> list[str | None]:
        """The top subfolder of each image; None for an image that lies in `root` itself."""
        parts = (self.name(path).partition("/") for path in self.images)
        return [top if slash else None for top, slash, _ in parts]


def find_images(root: Path) -> Folder:
    """All images under `root`, without hidden files and what file managers leave behind."""
    if not root.is_dir():
        raise FileNotFoundError(f"the folder {root} does not exist; check the path")
    folder = Folder(root, [], [])
    for path in _walk(root, frozenset()):
        is_image = not path.suffix or path.suffix.lower() in IMAGE_SUFFIXES
        (folder.images if is_image else folder.others).append(path)
    if not folder.images:
        raise ValueError(f"{root} holds no images; give a folder of files such as .jpg or .png")
    return folder


def _walk(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    """Follows links, as data sets are often assembled from them, but not in a circle."""
    if (real := folder.resolve()) in ancestors:
        return
    for path in sorted(folder.iterdir()):
        if not (path.name.startswith(".") or path.name.lower() in _CLUTTER):
            yield from _walk(path, ancestors | {real}) if path.is_dir() else [path]
