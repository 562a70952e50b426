"""Copying judged images into a folder for each class, and one for the unknowns."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from ...data.cells import composed
from ...saving.copying import Copier
from .answers import Answer, RankedAnswer

UNKNOWN = "unknown"
REVIEW = "review"
LONGEST_NAME = 255  # bytes, on all common file systems
KEPT_OF_LONG_NAME = 100  # bytes, which leaves room within Windows' 260 characters for a path
# What would lead elsewhere, hide a folder, be refused on Windows, or pass for a mark of ours.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f-\x9f\ud800-\udfff/\\:*?"<>|%]|^[. ]|[. ]$|(?i:\((?=class))')
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[\d¹²³]) *", re.IGNORECASE)


def sort_into(
    answers: Iterable[Answer | RankedAnswer], folder: str | PathLike[str]
) -> dict[str, int]:
    """Copy each image into a subfolder that is named after its class, "unknown" or "review".

    No file is moved or overwritten. A name that is taken gets a number, unless an earlier call has
    put the same image there. Unreadable files are skipped. In a folder's name, a character such
    as "/" becomes "%2F". A class that is called "unknown", or as Windows calls a device, becomes
    "unknown (class)" or "CON (class)". A name that is too long, or that differs from another only
    in letter case, gets a code, as in "cat (class 77af778b)".

    Args:
        answers: What `predict` gave for image files.
        folder: It is made if need be. If copying fails, it stays as it was.

    Returns:
        How many of the images each subfolder got, by its name.

    Raises:
        ValueError: If the samples were not image files.
        OSError: If a file cannot be copied.

    Examples:
        >>> evt.sort_into(model.predict("photos/ood"), "sorted")
        {'unknown': 20}
    """
    with sorting_into(answers, Path(folder)) as counts:
        return counts


@contextmanager
def sorting_into(
    answers: Iterable[Answer | RankedAnswer], folder: Path
) -> Iterator[dict[str, int]]:
    """Do what `sort_into` does, and remove the copies again if the block fails."""
    readable = [answer for answer in answers if answer.error is None]
    for answer in readable:
        if answer.path is None:
            raise ValueError(f"sample {answer.name} is not an image file; only those can be sorted")
    has_rule = any(answer.review is not None for answer in readable)
    reserved = (UNKNOWN, REVIEW) if has_rule else (UNKNOWN,)
    names = _folder_names({answer.class_name for answer in readable}, folder, reserved)
    subfolders = [REVIEW if answer.review else names[answer.class_name] for answer in readable]
    copier = Copier()
    try:
        for answer, subfolder in zip(readable, subfolders, strict=True):
            copier.copy(Path(str(answer.path)), folder / subfolder)
        yield dict(sorted(Counter(subfolders).items()))
    except BaseException:
        copier.undo()
        raise


def _folder_names(
    classes: set[str | None], folder: Path, reserved: tuple[str, ...]
) -> dict[str | None, str]:
    """Return a subfolder for each class that is its own, also on a disk that ignores case."""
    present = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    taken = set(map(_as_disks_compare, present))
    names: dict[str | None, str] = {None: UNKNOWN}
    for class_name in sorted(name for name in classes if name is not None):
        name = _safe_name(class_name, reserved)
        is_taken = _as_disks_compare(name) in taken and name not in present
        if is_taken or len(name.encode()) > LONGEST_NAME:
            start = name.encode()[:KEPT_OF_LONG_NAME].decode(errors="ignore")
            name = f"{start} (class {hashlib.sha256(name.encode()).hexdigest()[:8]})"
        taken.add(_as_disks_compare(name))
        names[class_name] = name
    return names


def _safe_name(class_name: str, reserved: tuple[str, ...]) -> str:
    name = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", class_name)
    stem, dot, rest = name.partition(".")  # Windows takes "nul.txt" for the device too
    if _DEVICE.fullmatch(stem):
        return f"{stem} (class){dot}{rest}"
    return f"{name} (class)" if name.casefold() in (*reserved, "") else name


def _as_disks_compare(name: str) -> str:
    return composed(name).casefold()
