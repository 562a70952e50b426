"""A table that lists image files, with columns for their labels and groups.

The column of the images is the one whose cells lead to files. So titles above the table, and a
header or none, need no guess either.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import islice, takewhile
from os import PathLike
from pathlib import Path, PurePosixPath

import numpy as np

from ..._environment import import_extra
from ..._support import list_some, make_warning, muted, note
from ...saving.files import require_paths
from ..files.feature_file import is_parquet, is_table
from ..files.text_tables import Row, TextFile
from ..files.titles import COLUMNS_SHOWN, IMAGE_LABEL_TITLES, Titles
from .folders import IMAGE_SUFFIXES, SPLITS, walk
from .sets import ImageSet, composed

TRIED_ROWS = 50  # from the top, to find the column of the images
MOST_COLUMNS = 256  # a wider table holds features, whatever names its rows have
FEWEST_FEATURES = 8  # columns of fractions, likewise
_NO_LABEL = ("", "nan", "na", "n/a", "#n/a", "null")
_WHOLE_NUMBER = re.compile(r"(-?(?:0|[1-9]\d{0,8}))(?:\.0*)?")
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")
_NO_DATA = re.compile(r"|unnamed: \d+|id|index")  # the titles of columns that only count the rows


@dataclass(frozen=True)
class ImageTable:
    """A table that lists image files, with what its reader cannot find out alone.

    A model takes it wherever it takes images. Where the defaults will do, so does the bare path.

    Attributes:
        path: A .csv, .tsv or .parquet table.
        labels: The column of the classes. By default it is "label", "class", "category" or
            "target", or else the only other column.
        name_column: The column of the images' paths, by default the one that leads to files.
        folder: Where those paths start, by default at the table. An image is also found further
            down, without its extension, and in another letter case.
        ignore_columns: Columns that are not the classes, where those have no usual title.
        encoding: That of a text table which is not Unicode, by default cp1252.

    Examples:
        >>> _ = open("two.csv", "w").write("id;kind;shop\\nsky/01;sky;7\\nmoss/01;moss;7")
        >>> table = evt.ImageTable("two.csv", labels="kind", folder="photos/test")
        >>> model.evaluate(table).to_dict()["accuracy"]
        1.0
    """

    path: str | PathLike[str]
    _: KW_ONLY
    labels: str | None = None
    name_column: str | None = None
    folder: str | PathLike[str] | None = None
    ignore_columns: Sequence[str] = ()
    encoding: str | None = None


class _Files:
    """Finds the image that a cell of the `table` names."""

    def __init__(self, table: ImageTable) -> None:
        self.table = Path(table.path)
        self.folder = self.table.parent if table.folder is None else Path(table.folder)

    def as_written(self, cell: str) -> list[Path]:
        """Return the file whose path `cell` is, if there is one."""
        path = self.folder / cell.replace("\\", "/")
        with suppress(OSError, ValueError):  # as for a long text
            if path.suffix.lower() in IMAGE_SUFFIXES and path.is_file():
                return [path]
        return []

    def find(self, cell: str) -> list[Path]:
        """Return the files that `cell` may mean, which are mostly one or none."""
        if found := self.as_written(cell):
            return found
        *folders, name = _plain(PurePosixPath(cell.replace("\\", "/")).parts or [""])
        found = self._by_name.get(name, [])
        if folders and folders[-1] in self._folder_names:
            # A path from another machine agrees only in its last folders.
            depths = [_common_end(folders, _plain(x.parent.absolute().parts)) for x in found]
            best = max([1, *depths])
            return [file for file, depth in zip(found, depths, strict=True) if depth == best]
        own = self._named_after_table
        return [file for file in found if file.parent in own] if own else found

    @cached_property
    def _images(self) -> list[Path]:
        return [path for path in walk(self.folder) if path.suffix.lower() in IMAGE_SUFFIXES]

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        """All the images under the folder, by their names with and without the extension."""
        by_name = defaultdict(list)
        for path in self._images:
            for name in _plain((path.name, path.stem)):
                by_name[name].append(path)
        return by_name

    @cached_property
    def _folder_names(self) -> set[str]:
        return set(_plain([x.absolute().name for x in {path.parent for path in self._images}]))

    @cached_property
    def _named_after_table(self) -> set[Path]:
        """The folders such as train_images for train.csv. Those beside them may reuse its ids."""
        word = _first_word(self.table.stem)
        folders = {path.parent for path in self._images}
        within = {x for x in folders if word in map(_first_word, x.relative_to(self.folder).parts)}
        return within if word in SPLITS else set()


def _first_word(name: str) -> str:
    return re.split(r"[\W_]", name.lower())[0]


def _plain(parts: Sequence[str]) -> list[str]:
    return [composed(part).casefold() for part in parts]


def _common_end(first: list[str], second: list[str]) -> int:
    pairs = zip(reversed(first), reversed(second), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def lists_images(table: ImageTable) -> bool:
    """Return whether the table's rows stand for image files, and not for their own numbers."""
    with suppress(OSError, ValueError), muted("assumed_encoding"):
        first = list(islice(_rows(table), TRIED_ROWS))
        is_fraction = [bool(_FRACTION.fullmatch(x)) for row in first[-1:] for x in row.cells]
        has_features = sum(is_fraction) >= max(FEWEST_FEATURES, len(is_fraction) / 2)
        return not has_features and _locate(first, _Files(table), table) is not None
    return False


def read_listing(table: ImageTable) -> ImageSet:
    """Return the images that the table lists, in its order. A missing one will be unreadable."""
    path = Path(table.path)
    files = _Files(table)
    require_paths([path, files.folder])
    rows = list(_rows(table))
    located = _locate(rows[:TRIED_ROWS], files, table)
    if located is None:
        shown = list_some(rows[-1].cells if rows else [])
        raise ValueError(
            f"no column of {path} leads to images in {files.folder}; its last row is: {shown}. "
            "Name their folder with evt.ImageTable(path, folder=...), or give that folder and "
            "--labels TABLE. For a table of features, use a bare head"
        )
    header, start, column = located
    rows = [Row(line, [*cells, *[""] * len(header)][: len(header)]) for line, cells in rows[start:]]
    paths = [_one_file(row, column, files) for row in rows]

    # A labelling tool may write a row for each box in an image.
    first_row: dict[Path, Row] = {}
    for file, row in zip(paths, rows, strict=True):
        first_row.setdefault(file, row)
    is_within = all(_lies_within(file, files.folder) for file in first_row)
    columns = {title: [x.cells[i] for x in first_row.values()] for i, title in enumerate(header)}
    images = ImageSet(list(first_row), root=files.folder if is_within else None, columns=columns)
    try:
        label = _label_column(table, header, column)
        if label is not None:
            _require_one_label_each(path, rows, [first_row[file] for file in paths], label)
            images = _with_classes(images, [row.cells[label] for row in first_row.values()])
    except ValueError as error:
        if table.labels is not None and Titles(header).find_first(table.labels) is None:
            raise
        images.unclear_classes = str(error)  # which matters only to a call that needs classes
    return images


def with_labels_beside(images: ImageSet) -> ImageSet:
    """Return a folder's images with the labels of a table among them, if it has no classes."""
    has_classes = images.targets is not None and len(set(images.targets)) > 1
    tables = [ImageTable(x) for x in images.others if is_table(x) and x.parent == images.root]
    tables = [] if has_classes else [table for table in tables if lists_images(table)]
    if not tables:
        return images
    try:
        listed = _same_images(images, tables)
    except ValueError as error:
        unused = make_warning("unused_table", table=tables[0].path, reason=str(error))
        return replace(images, oddities=[*images.oddities, unused])
    note("labels_from_table", table=tables[0].path)
    return replace(listed, others=[x for x in images.others if x != tables[0].path])


def _same_images(images: ImageSet, tables: list[ImageTable]) -> ImageSet:
    """Return `images` with the one table's labels, or raise an error that says why not."""
    remedy = "give the table itself as the data"
    if len(tables) > 1:
        raise ValueError(f"{tables[1].path} lists images too; {remedy}")
    listed = read_listing(tables[0])
    if listed.targets is None:
        raise ValueError(listed.unclear_classes or "it has no column for them")
    row_of = {file: row for row, file in enumerate(listed.images)}
    for file in images.images:
        if file not in row_of:
            raise ValueError(f"it does not list {file.name}; {remedy}")
    return listed.select([row_of[file] for file in images.images])


def _rows(table: ImageTable) -> Iterator[Row]:
    path = Path(table.path)
    if not is_parquet(path):
        return TextFile(path, table.encoding).rows()
    import_extra("pyarrow", "tables")
    from ..files.parquet_tables import text_rows

    return text_rows(path, TRIED_ROWS)


def _locate(rows: list[Row], files: _Files, table: ImageTable) -> tuple[list[str], int, int] | None:
    """Return the header, the index of the first row below it, and the column of the images."""
    width = max((len(row.cells) for row in rows), default=0)
    if not 0 < width <= MOST_COLUMNS:
        return None
    cells = [[*row.cells, *[""] * width][:width] for row in rows]
    found = [list(map(files.as_written, row)) for row in cells]
    if sum(map(any, found)) < len(cells) - 1:  # only then is the whole folder listed
        found = [list(map(files.find, row)) for row in cells]

    def merit(column: int) -> tuple[int, bool]:
        """Count the different files. Of an id and a file name that agree, the name is surer."""
        each = {row[column][0] for row in found if row[column]}
        return len(each), any(Path(row[column]).suffix for row in cells)

    columns: Sequence[int] = range(width)
    if table.name_column is not None:
        titled = (Titles(row).find_first(table.name_column) for row in cells)
        columns = [column for column in titled if column is not None][:1]
    column = max(columns, key=merit, default=None)
    if column is None or 2 * merit(column)[0] < len({row[column] for row in cells}) - 1:
        return None
    start = next((index for index, row in enumerate(found) if row[column]), None)
    if start is None:
        return None
    # Between the header and that row, files may be missing. A title has only one cell.
    least_filled = min(2, sum(map(bool, cells[start])))
    top = next(i for i, row in enumerate(cells) if sum(map(bool, row)) >= least_filled)
    if top >= start or Path(cells[top][column]).suffix.lower() in IMAGE_SUFFIXES:
        return list(map(str, range(width))), min(top, start), column
    return cells[top], top + 1, column


def _lies_within(file: Path, folder: Path) -> bool:
    return file.is_relative_to(folder) and ".." not in file.relative_to(folder).parts


def _one_file(row: Row, column: int, files: _Files) -> Path:
    """Return the file that a row names, or where it should be if there is none."""
    cell = row.cells[column]
    found = files.find(cell)
    if len(found) > 1:
        raise ValueError(
            f"{cell!r} in line {row.line} of {files.table} may be {found[0]} or {found[1]}; name "
            "the folder with evt.ImageTable(path, folder=...), or give it and --labels TABLE"
        )
    return found[0] if found else files.folder / (cell.replace("\\", "/") or f"line {row.line}")


def _label_column(table: ImageTable, header: list[str], image_column: int) -> int | None:
    """Return the place of the classes, or None if there is no other column than the images'."""
    titles = Titles(header)
    wanted = IMAGE_LABEL_TITLES if table.labels is None else [table.labels]
    for column in map(titles.find_first, wanted):
        if column not in (None, image_column):
            return column
    with_data = [i for i, title in enumerate(_plain(header)) if not _NO_DATA.fullmatch(title)]
    ignored = {image_column, *map(titles.find_first, table.ignore_columns)}
    others = [column for column in with_data if column not in ignored]
    if table.labels is None and len(others) < 2:
        return others[0] if others else None
    raise ValueError(
        f"cannot tell which column of {table.path} holds the classes; it has "
        f"{list_some(header, COLUMNS_SHOWN)}. Name one with evt.ImageTable(path, labels=...), "
        "or with --label-column"
    )


def _require_one_label_each(path: Path, rows: list[Row], first_rows: list[Row], label: int) -> None:
    for row, first in zip(rows, first_rows, strict=True):
        if row.cells[label].lower() in _NO_LABEL:
            raise ValueError(f"{path} has no label in line {row.line}; fill it in, or drop the row")
        if row.cells[label] != first.cells[label]:
            raise ValueError(
                f"{path} gives one image two classes, in lines {first.line} and {row.line}; "
                "keep one"
            )


def _with_classes(images: ImageSet, cells: list[str]) -> ImageSet:
    """Return `images` with these labels. Numbers stay numbers, and are their classes' names too."""
    matches = [_WHOLE_NUMBER.fullmatch(cell) for cell in cells]
    if not all(matches):
        names = [-1 if cell == "-1" else composed(cell) for cell in cells]
        return replace(images, targets=np.array(names, dtype=object))
    numbers = [int(match[1]) for match in matches if match]
    names = [x if x < 0 else str(x) for x in numbers]
    targets = np.array(numbers, dtype=np.int64)
    return replace(images, targets=targets, target_names=np.array(names, dtype=object))
