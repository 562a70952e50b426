"""The images in a folder, their classes, and what is odd about them."""

import os
import re
from collections import Counter, deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._support import OpenSetWarning, list_some, make_warning, note
from .decoding import is_image_file
from .sets import ImageSet

# With the types that may not decode, so that they are reported as unreadable images.
IMAGE_SUFFIXES = frozenset(
    {".avif", ".bmp", ".gif", ".jfif", ".jp2", ".jpe", ".jpeg", ".jpg", ".png", ".webp"}
    | {".pbm", ".pgm", ".pnm", ".ppm", ".tif", ".tiff"}
    | {".arw", ".cr2", ".cr3", ".dng", ".heic", ".heif", ".jxl", ".nef", ".svg"}
)
_CLUTTER = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r"})

TRAIN = ("train", "training")
VALIDATION = ("val", "valid", "validation")
SPLITS = (*TRAIN, *VALIDATION, "test", "testing", "dev", "eval", "calibration")

LEAST_PAIRED = 0.25  # of the images; with a mask for each, it is half
_NAME_AND_ENDING = re.compile(r"(.+?)([ _.-][^\W\d_]+)(?:[ _.-]?\d+)?")  # as in "017_mask_2"
_MASK_FOLDER = re.compile(r"masks?|labels?|annotations?|ground.?truths?|gt|seg\w*", re.IGNORECASE)


def find_images(root: Path) -> ImageSet:
    """Return the images under `root`, whose top subfolders are their classes.

    Hidden files, and what file managers leave behind, are passed over in silence.
    """
    if not root.is_dir():
        raise FileNotFoundError(f"the folder {root} does not exist; check the path")
    paths: list[Path] = []
    others: list[Path] = []
    has_subfolders = any(map(Path.is_dir, root.iterdir()))
    for path in walk(root):
        is_image = not path.suffix or path.suffix.lower() in IMAGE_SUFFIXES
        if not path.suffix and path.parent == root and has_subfolders:
            is_image = is_image_file(path)  # a LICENSE beside class folders is no stray image
        (paths if is_image else others).append(path)
    if not paths:
        raise ValueError(f"{root} holds no images; give a folder of files such as .jpg or .png")

    images = ImageSet(paths, root=root, others=others, oddities=_check_masks(paths))
    classes = images.subfolders()
    if all(classes):
        images.targets = np.array(classes, dtype=object)
        images.oddities = [*images.oddities, *_check_depth(root, paths)]
    elif any(classes):
        images.unclear_classes = (
            f"{root} holds images both in subfolders and beside them, such as "
            f"{paths[classes.index(None)].name}; put each in its class's folder"
        )
    return images


def find_splits(root: Path) -> dict[str, Path]:
    """Return the folders such as "train" and "val", if `root` holds those in place of classes."""
    folders = _subfolders(root)
    splits = {name: path for name, path in folders.items() if name in SPLITS}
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


def walk(root: Path) -> list[Path]:
    """Return the files under `root` in order. Links are followed, but each folder is read once.

    Data sets are often assembled from links. They come last, so that a folder keeps its own name.
    """
    files = []
    seen = set()
    again = []
    folders = deque([root])
    while folders:
        folder = folders.pop()
        facts = folder.stat()
        identity = (facts.st_dev, facts.st_ino) if facts.st_ino else folder.resolve()
        if identity in seen:
            again.append(folder)
            continue
        seen.add(identity)
        with os.scandir(folder) as entries:
            names = sorted(entry.name for entry in entries)
        for path in (folder / name for name in names if not _is_clutter(name)):
            if not path.is_dir():
                files.append(path)
            elif path.is_symlink():
                folders.appendleft(path)
            else:
                folders.append(path)
    if again:
        note("linked_again", count=len(again), first=again[0])
    return sorted(files)


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name.lower() in _CLUTTER


def _check_depth(root: Path, paths: Sequence[Path]) -> list[OpenSetWarning]:
    """Return a warning if there is one class, whose own subfolders may be the real ones."""
    shared = Path(os.path.commonpath([paths[0].parent, paths[-1].parent]))  # they are sorted
    if shared == Path(os.path.normpath(root)):
        return []
    depth = len(shared.parts)
    below = {path.parts[depth] if len(path.parts) > depth + 1 else None for path in paths}
    if None in below or len(below) < 2:
        return []
    found = list_some(sorted(map(str, below)))
    return [make_warning("classes_further_down", root=root, folder=shared, subfolders=found)]


def _check_masks(paths: Sequence[Path]) -> list[OpenSetWarning]:
    """Return a warning if many images are named after others, as masks and thumbnails are."""
    folder_of = {path.stem: path.parent for path in paths if not _is_in_mask_folder(path)}
    stems = {(path.parent, path.stem) for path in paths}
    pairs: Counter[str] = Counter()
    example: dict[str, Path] = {}
    for path in paths:
        match = _NAME_AND_ENDING.fullmatch(path.stem)
        base, ending = match.groups() if match else (None, "")
        if _is_in_mask_folder(path) and (path.stem in folder_of or base in folder_of):
            ending = path.parent.name
        elif (path.parent, base) not in stems:
            continue
        pairs[ending] += 1
        example.setdefault(ending, path)
    return [
        make_warning("masks", count=count, n=len(paths), example=example[ending])
        for ending, count in pairs.most_common(1)
        if pairs.total() >= LEAST_PAIRED * len(paths)
    ]


def _is_in_mask_folder(path: Path) -> bool:
    return _MASK_FOLDER.fullmatch(path.parent.name) is not None
