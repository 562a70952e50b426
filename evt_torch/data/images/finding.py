"""Finding the files that a table's paths stand for.

How paths map to files is decided once for the whole table. A path that then leads nowhere is a
missing file, whatever other folder holds a file of that name.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import NamedTuple, TypeAlias

from ..._support import note
from ..cells import composed
from ..files.text_tables import Row
from .decoding import is_file
from .folders import IMAGE_SUFFIXES, SPLITS, walk

# Where one folder holds this fraction of a table's images, the others hold mere namesakes.
NEARLY_ALL = 0.9
_NAME_THE_FOLDER = "name the folder with evt.ImageTable(path, folder=...)"

Parts: TypeAlias = tuple[str, ...]
"""The folders and the name in a path, in one letter case."""


class _Match(NamedTuple):
    """A path whose `ending` is that of some `files`. The folders before it are `dropped`."""

    dropped: Parts
    ending: Parts
    files: Sequence[Path]

    def start_of(self, file: Path) -> Path:
        """Return the folder that takes the place of the dropped ones."""
        return file.absolute().parents[len(self.ending) - 1]


class FileFinder:
    """Finds the images of a `table` in and below a `folder`, by default the table's own."""

    def __init__(self, table: Path, folder: Path | None) -> None:
        self.table = table
        self.folder = table.parent if folder is None else folder
        self._is_folder_given = folder is not None
        self._files_by_ending: dict[Parts, list[Path]] = {}

    def as_written(self, cell: str) -> Path | None:
        """Return the image file whose path `cell` is, if there is one."""
        path = self._path(cell)
        return path if path.suffix.lower() in IMAGE_SUFFIXES and is_file(path) else None

    def any_like(self, cell: str) -> Path | None:
        """Return some image that `cell` could stand for, which shows that it names one."""
        return self.as_written(cell) or next(iter(self._match(cell).files), None)

    def find_all(self, rows: Sequence[Row], column: int) -> list[Path]:
        """Return the file of each row, or where it should be if it is missing.

        Raises:
            ValueError: If a path fits two files, or two paths fit one.
        """
        cells: dict[str, Row] = {}  # with the first row that has each
        for row in rows:
            if row.cells[column]:
                cells.setdefault(row.cells[column], row)
        exact = {cell: file for cell in cells if (file := self.as_written(cell))}
        found = exact
        if len(exact) < len(cells):
            matches = {cell: self._match(cell) for cell in cells}
            matches = {cell: match for cell, match in matches.items() if match.files}
            found = self._in_place(exact, matches, cells) or self._moved(matches, cells)
        return [
            found.get(row.cells[column]) or self._missing(row.cells[column], row) for row in rows
        ]

    def _in_place(
        self, exact: dict[str, Path], matches: dict[str, _Match], rows: dict[str, Row]
    ) -> dict[str, Path]:
        """Return the files if the paths start at the folder, and else nothing.

        A path may still lack its extension, or have another letter case.
        """
        taken = set(exact.values())
        options = {}
        for cell, match in matches.items():
            if cell not in exact and not match.dropped:
                there = self._by_name[match.ending[-1]].get(match.ending[:-1], [])
                options[cell] = [file for file in there if file not in taken]
        cells = [*exact, *(cell for cell, files in options.items() if files)]
        # A few bare names may lie beside the table by chance.
        has_folders = any(len(_parts(cell)) > 1 for cell in cells)
        if not has_folders and 2 * len(cells) <= len(matches):
            return {}
        return exact | self._one_each(options, rows)

    def _moved(self, matches: dict[str, _Match], rows: dict[str, Row]) -> dict[str, Path]:
        """Return the files where the paths start elsewhere, as on another machine."""
        if not matches:
            return {}
        # The paths that agree furthest with the files show which folders are gone.
        fewest = min(len(match.dropped) for match in matches.values())
        gone = {x.dropped[-1:] for x in matches.values() if len(x.dropped) == fewest}
        matches = {cell: x for cell, x in matches.items() if x.dropped[-1:] in gone}

        options = {match.ending: match.files for match in matches.values()}
        own = self._named_after_table(file for files in options.values() for file in files)
        if own:
            options = {ending: [x for x in files if x in own] for ending, files in options.items()}
        found = self._one_each({cell: options[x.ending] for cell, x in matches.items()}, rows)

        starts = {cell: matches[cell].start_of(file) for cell, file in found.items()}
        [(main_start, n_there)] = Counter(starts.values()).most_common(1)
        if n_there >= NEARLY_ALL * len(found):  # but a rare class may have a folder of its own
            found = {
                cell: file
                for cell, file in found.items()
                if starts[cell] == main_start or starts[cell].name in rows[cell].cells
            }
        example = next(cell for cell in found if starts[cell] == main_start)
        self._check_start(example, matches[example], found[example])
        self._require_distinct(found, rows)
        return found

    def _check_start(self, cell: str, match: _Match, file: Path) -> None:
        """Refuse, or point out, paths that lead to a folder of another name than they give."""
        if not match.dropped:
            return
        start = match.start_of(file)
        names = {_first_word(match.dropped[-1]), _first_word(start.name)}
        is_other_split = len(names) == 2 and names <= set(SPLITS)
        if self.folder.absolute().is_relative_to(start):
            if self._is_folder_given or not is_other_split:
                return
        elif not is_other_split and PureWindowsPath(cell).anchor:
            note("other_folder", table=self.table, cell=cell, file=file)
            return
        raise ValueError(
            f"{self.table} lists {cell!r}, which does not exist; if {file} is meant, "
            f"{_NAME_THE_FOLDER}"
        )

    def _one_each(
        self, options: Mapping[str, Sequence[Path]], rows: dict[str, Row]
    ) -> dict[str, Path]:
        """Return the one file of each cell that has any, or raise an error if one has several."""
        for cell, files in options.items():
            if len(files) > 1:
                raise ValueError(
                    f"{cell!r} in line {rows[cell].line} of {self.table} may be {files[0]} or "
                    f"{files[1]}; {_NAME_THE_FOLDER}"
                )
        return {cell: files[0] for cell, files in options.items() if files}

    def _require_distinct(self, found: dict[str, Path], rows: dict[str, Row]) -> None:
        first_cells: dict[Path, str] = {}
        for cell, file in found.items():
            first = first_cells.setdefault(file, cell)
            if _parts(first)[:-1] != _parts(cell)[:-1]:
                raise ValueError(
                    f"{file} may be {first!r} or {cell!r}, in lines {rows[first].line} and "
                    f"{rows[cell].line} of {self.table}; give the images their folders back, or "
                    "correct the paths"
                )

    def _named_after_table(self, files: Iterable[Path]) -> set[Path]:
        """Return the files in folders such as train_images for train.csv, as others reuse ids."""
        word = _first_word(self.table.stem)
        if word not in SPLITS:
            return set()
        folders = {file: file.parent.relative_to(self.folder).parts for file in files}
        return {file for file, parts in folders.items() if word in map(_first_word, parts)}

    def _missing(self, cell: str, row: Row) -> Path:
        return self._path(cell or f"line {row.line}")

    def _path(self, cell: str) -> Path:
        return self.folder / cell.replace("\\", "/")

    # The index of the folder's images, which is made only if a path does not hold as it is.

    def _match(self, cell: str) -> _Match:
        """Return the longest ending of this path that any image has."""
        parts = _parts(cell)
        for n_dropped in range(len(parts)):
            ending = parts[n_dropped:]
            if files := self._ending_in(ending):
                return _Match(parts[:n_dropped], ending, files)
        return _Match(parts, (), [])

    def _ending_in(self, ending: Parts) -> list[Path]:
        """Return the images whose paths end so."""
        by_folder = self._by_name.get(ending[-1], {})
        folders = self._folders_by_ending.get(ending[:-1], set())
        if not (by_folder and folders):
            return []
        if ending not in self._files_by_ending:
            fewer, more = sorted([by_folder.keys(), folders], key=len)
            shared = sorted(folder for folder in fewer if folder in more)
            self._files_by_ending[ending] = [x for folder in shared for x in by_folder[folder]]
        return self._files_by_ending[ending]

    @cached_property
    def _by_name(self) -> dict[str, dict[Parts, list[Path]]]:
        """The images by their names, with and without the extension, and then by their folders."""
        by_name: dict[str, dict[Parts, list[Path]]] = defaultdict(dict)
        for file in walk(self.folder):
            if file.suffix.lower() in IMAGE_SUFFIXES:
                folder = _plain(file.parent.relative_to(self.folder).parts)
                for name in _plain((file.name, file.stem)):
                    by_name[name].setdefault(folder, []).append(file)
        return by_name

    @cached_property
    def _folders_by_ending(self) -> dict[Parts, set[Parts]]:
        """The folders of images, by each ending of their paths from the top folder's name."""
        top = _plain([self.folder.absolute().name])
        by_ending = defaultdict(set)
        for folder in {folder for by_folder in self._by_name.values() for folder in by_folder}:
            parts = top + folder
            for n_dropped in range(len(parts) + 1):
                by_ending[parts[n_dropped:]].add(folder)
        return by_ending


def _parts(cell: str) -> Parts:
    return _plain(PurePosixPath(cell.replace("\\", "/")).parts)


def _plain(parts: Iterable[str]) -> Parts:
    return tuple(composed(part).casefold() for part in parts)


def _first_word(name: str) -> str:
    return re.split(r"[\W_]", name.lower())[0]
