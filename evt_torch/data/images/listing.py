"""A table that lists image files, with columns for their labels and groups.

The column of the images is the one whose cells lead to files. So titles above the table, and a
header or none, need no guess either.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from itertools import islice
from os import PathLike
from pathlib import Path

from ..._environment import import_extra
from ..._support import OpenSetWarning, list_some, make_warning, muted, note
from ...saving.files import require_paths
from ..cells import require_short
from ..files.feature_file import is_parquet, is_table
from ..files.text_tables import Row, TextFile, is_even, require_even, with_width
from ..listed_columns import as_cells, label_title, with_classes
from ..titles import Titles
from .finding import FileFinder
from .folders import IMAGE_SUFFIXES
from .sets import ImageSet

TRIED_ROWS = 50  # from the top, to find the column of the images
MOST_COLUMNS = 256  # a wider table holds features, whatever names its rows have
FEWEST_FEATURES = 8  # columns of fractions, likewise
LONGEST_PATH = 4096  # characters, as Linux allows
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")


@dataclass(frozen=True)
class ImageTable:
    """A table that lists image files, with options that say how to read it.

    A model takes it wherever it takes images. If the defaults suit the file, you can pass its path
    instead.

    Attributes:
        path: A .csv, .tsv or .parquet table.
        labels: The column of the classes. By default it is "label", "class", "category" or
            "target", or else the only other column.
        name_column: The column of the images' paths, by default the one that leads to files.
        folder: Where those paths start, by default at the table. An image is also found further
            down, without its extension, and in another letter case.
        ignore_columns: Columns that are not the classes, where those have no usual title.
        encoding: The encoding of a text table that is not Unicode. The default is cp1252.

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


def lists_images(table: ImageTable) -> bool:
    """Return whether the table's rows stand for image files, and not for their own numbers."""
    with suppress(OSError, ValueError), muted("assumed_encoding"):
        first = list(islice(_rows(table), TRIED_ROWS))
        is_fraction = [bool(_FRACTION.fullmatch(x)) for row in first[-1:] for x in row.cells]
        has_features = sum(is_fraction) >= max(FEWEST_FEATURES, len(is_fraction) / 2)
        return not has_features and _locate(first, _finder(table), table) is not None
    return False


def read_listing(table: ImageTable) -> ImageSet:
    """Return the images that the table lists, in its order. A missing one will be unreadable."""
    path = Path(table.path)
    files = _finder(table)
    require_paths([path, files.folder])
    rows = list(_rows(table))
    located = _locate(rows[:TRIED_ROWS], files, table)
    if located is None:
        shown = list_some(rows[-1].cells if rows else [])
        raise ValueError(
            f"no column of {path} leads to images in {files.folder}; its last row is: {shown}. "
            "Name their folder with evt.ImageTable(path, folder=...). For a table of features, use "
            "a head without a network"
        )
    header, start, column = located
    uneven = [row for row in rows[start:] if not is_even(row, header)]
    width = max(len(header), column + 1)  # the images may stand in a column that has no title
    rows = [with_width(row, width) for row in rows[start:]]
    require_short([row.cells[column] for row in rows], f"a path in {path}", LONGEST_PATH)
    paths = files.find_all(rows, column)

    # A labelling tool may write a row for each box in an image.
    first_row: dict[Path, Row] = {}
    for file, row in zip(paths, rows, strict=True):
        first_row.setdefault(file, row)
    outside = (file for file in first_row if not _lies_within(file, files.folder))
    images = ImageSet(list(first_row), root=None if any(outside) else files.folder)
    places = {title: at for at, title in reversed(list(enumerate(header))) if at != column}
    titles = sorted(places, key=places.__getitem__)
    columns = {title: [row.cells[places[title]] for row in first_row.values()] for title in titles}
    try:
        too_long = [row for row in uneven if len(row.cells) > len(header)]
        if 2 * len(too_long) > len(rows):  # a title is lacking, so any of them may be shifted
            require_even(too_long[0], header, path)
        title = label_title(titles, table.labels, table.ignore_columns, path)
        if uneven and title is not None:
            images.oddities = _check_uneven(uneven, header, places[title], path)
        images.cells = as_cells(columns, len(images))
        if title is not None:
            _require_one_label_each(path, rows, [first_row[file] for file in paths], places[title])
            images, found = with_classes(images, columns[title], path)
            images.oddities = [*images.oddities, *found]
    except ValueError as error:
        if table.labels is not None and Titles(header).find_first(table.labels) is None:
            raise
        images.unclear_classes = str(error)  # which matters only to a call that needs classes
        images.cells = None if uneven else as_cells(columns, len(images))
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


def _finder(table: ImageTable) -> FileFinder:
    return FileFinder(Path(table.path), None if table.folder is None else Path(table.folder))


def _locate(
    rows: list[Row], files: FileFinder, table: ImageTable
) -> tuple[list[str], int, int] | None:
    """Return the header, the index of the first row below it, and the column of the images."""
    width = max((len(row.cells) for row in rows), default=0)
    if not 0 < width <= MOST_COLUMNS:
        return None
    cells = [[*row.cells, *[""] * width][:width] for row in rows]
    found = [list(map(files.as_written, row)) for row in cells]
    if sum(map(any, found)) < len(cells) - 1:  # only then is the whole folder listed
        found = [list(map(files.any_like, row)) for row in cells]

    def merit(column: int) -> tuple[int, bool]:
        """Count the different files. Of an id and a file name that agree, the name is surer."""
        each = {row[column] for row in found if row[column]}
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
        return list(map(str, range(len(rows[start].cells)))), min(top, start), column
    return rows[top].cells, top + 1, column


def _lies_within(file: Path, folder: Path) -> bool:
    return file.is_relative_to(folder) and ".." not in file.relative_to(folder).parts


def _check_uneven(
    uneven: list[Row], header: list[str], label: int, path: Path
) -> list[OpenSetWarning]:
    """Refuse lines whose labels are likely shifted. A note after them may be absent or be cut."""
    if not any(header[label + 1 :]):
        require_even(uneven[0], header, path)
    return [make_warning("uneven_lines", count=len(uneven), path=path, line=uneven[0].line)]


def _require_one_label_each(path: Path, rows: list[Row], first_rows: list[Row], label: int) -> None:
    for row, first in zip(rows, first_rows, strict=True):
        if not row.cells[label]:
            raise ValueError(f"{path} has no label in line {row.line}; fill it in, or drop the row")
        if row.cells[label] != first.cells[label]:
            raise ValueError(
                f"{path} gives one image two classes, in lines {first.line} and {row.line}; "
                "keep one"
            )
