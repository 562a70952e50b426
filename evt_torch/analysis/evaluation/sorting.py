"""Copying judged images into a folder for each class, and one for the unknowns."""

import filecmp
import re
from collections import Counter
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from ...saving.files import copy_under_free_name, numbered_names
from .answers import Answer, RankedAnswer

UNKNOWN = "unknown"
# What would lead elsewhere, or hide a folder, or is refused on Windows.
_UNSAFE = re.compile(r'[\x00-\x1f/\\:*?"<>|%]|^[. ]|[. ]$')


def sort_into(
    answers: Iterable[Answer | RankedAnswer], folder: str | PathLike[str]
) -> dict[str, int]:
    """Copy each image into a subfolder that is named after its class, or "unknown".

    No file is moved or overwritten. A name that is taken gets a number, unless an earlier call has
    put the same image there. Unreadable files are passed over. In a folder's name, a character such
    as "/" becomes "%2F", and a class that is called "unknown" becomes "unknown (class)".

    Args:
        answers: What `predict` gave for image files.
        folder: It is made if need be. If copying fails, it stays as it was.

    Returns:
        How many of the images each subfolder got, by its name.

    Raises:
        ValueError: If the samples were no image files.
        OSError: If a file cannot be copied.

    Examples:
        >>> evt.sort_into(model.predict("photos/strangers"), "sorted")
        {'unknown': 20}
    """
    readable = [answer for answer in answers if answer.error is None]
    for answer in readable:
        if answer.path is None:
            raise ValueError(f"sample {answer.name} is no image file; only those can be sorted")
    made: list[Path] = []
    placed: set[Path] = set()
    try:
        for answer in readable:
            subfolder = Path(folder, _folder_name(answer.class_name))
            _make_folder(subfolder, made)
            file = Path(str(answer.path))
            copy = _earlier_copy(file, subfolder, placed)
            if copy is None:
                copy = copy_under_free_name(file, subfolder)
                made.append(copy)
            placed.add(copy)
    except BaseException:
        for path in reversed(made):
            path.rmdir() if path.is_dir() else path.unlink()
        raise
    return dict(sorted(Counter(path.parent.name for path in placed).items()))


def _folder_name(class_name: str | None) -> str:
    if class_name is None:
        return UNKNOWN
    name = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", class_name)
    return f"{name} (class)" if name.casefold() in (UNKNOWN, "") else name


def _make_folder(folder: Path, made: list[Path]) -> None:
    for path in (*reversed(folder.parents), folder):
        if not path.is_dir():
            path.mkdir()
            made.append(path)


def _earlier_copy(file: Path, folder: Path, placed: set[Path]) -> Path | None:
    """Return a copy of `file` in `folder` that stands for no other image of this call, if any."""
    for path in numbered_names(folder / file.name):
        if path in placed:
            continue
        if not path.exists():
            break
        if path.is_file() and filecmp.cmp(file, path, shallow=False):
            return path
    return None
