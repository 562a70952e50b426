"""Copying files into folders, with no file overwritten and a way to take all of it back."""

import hashlib
import os
import shutil
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, takewhile
from pathlib import Path


class Copier:
    """Makes the copies of one call. Its time for a file does not grow with those of that name."""

    def __init__(self) -> None:
        self._made: list[Path] = []
        self._placed: set[Path] = set()
        # By the name that a copy would have in its folder:
        self._free_names: dict[Path, Iterator[Path]] = {}
        self._earlier: dict[Path, dict[bytes, deque[Path]]] = {}

    def copy(self, file: Path, folder: Path) -> None:
        """Copy `file` into `folder`, with a number if its name is taken.

        A copy that an earlier call has put there stands for one file of this call.
        """
        self._make_folder(folder)
        wanted = folder / file.name
        self._placed.add(self._earlier_copy(file, wanted) or self._new_copy(file, wanted))

    def undo(self) -> None:
        """Remove all the files and folders that this has made."""
        for path in reversed(self._made):
            with suppress(OSError):
                path.rmdir() if path.is_dir() else path.unlink()

    def _make_folder(self, folder: Path) -> None:
        missing = takewhile(lambda path: not path.is_dir(), (folder, *folder.parents))
        for path in reversed(list(missing)):
            path.mkdir()
            self._made.append(path)

    def _earlier_copy(self, file: Path, wanted: Path) -> Path | None:
        if wanted not in self._earlier:
            self._earlier[wanted] = defaultdict(deque)
            for path in takewhile(os.path.lexists, _numbered_names(wanted)):
                if path.is_file() and path not in self._placed:
                    self._earlier[wanted][_digest(path)].append(path)
        copies = self._earlier[wanted][_digest(file)] if self._earlier[wanted] else deque()
        while copies and copies[0] in self._placed:
            copies.popleft()
        return copies[0] if copies else None

    def _new_copy(self, file: Path, wanted: Path) -> Path:
        names = self._free_names.setdefault(wanted, _numbered_names(wanted))
        with file.open("rb") as source:
            while True:
                copy = next(names)
                with suppress(FileExistsError), copy.open("xb") as target:
                    self._made.append(copy)
                    shutil.copyfileobj(source, target)
                    return copy


def _numbered_names(path: Path) -> Iterator[Path]:
    """Yield `path`, and then the same with -2, -3 and so on before its extension."""
    yield path
    yield from (path.with_name(f"{path.stem}-{number}{path.suffix}") for number in count(2))


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()
