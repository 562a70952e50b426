"""Samples from CSV, TSV and Parquet tables: which columns are features, labels and names."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch

from ..._support import list_some, note, warn
from ...saving.files import check_columns
from ..arrays import index_columns
from ..cells import composed, is_missing
from ..features import Features
from ..titles import COLUMNS_SHOWN, LABEL_TITLES, Titles, plain_title
from .feature_file import FeatureFile, FittedTable, block_rows, is_parquet
from .numbers import NumberFormat
from .parquet_tables import as_text, open_parquet, reporting_damage
from .text_tables import TextTable

_LARGEST = float(np.finfo(np.float32).max)


NAMES = ("name", "names", "id", "file", "filename", "path")
_IF_IMAGES = (
    "A table that lists images needs an attached network, and has to be in a folder above the "
    "images"
)
_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas writes it


class Columns(NamedTuple):
    """The places in the header of the features, and of any column of labels, names or groups."""

    features: list[int]
    label: int | None
    name: int | None
    group: int | None


class Block(NamedTuple):
    """Some rows of a table.

    Attributes:
        values: The features `(rows, columns)`, with NaN where a cell is no number.
        cells: Gives any column as text, by its place.
        lines: The number of each row's line, in a text file.
    """

    values: np.ndarray
    cells: Callable[[int], list[str]]
    lines: Sequence[int] = ()


class Table(NamedTuple):
    """An open table of either format. Without `has_names`, its features go by their order."""

    header: list[str]
    columns: Columns
    has_names: bool
    blocks: Iterator[Block]
    decimal: str | None = None


def read_table(
    file: FeatureFile, fitted: FittedTable | None, reads_labels: bool
) -> Iterator[Features]:
    """Yield a table's samples in blocks, with labels as text. `fitted` is None for a first fit."""
    path = Path(file.path)
    table = (_open_parquet if is_parquet(path) else _open_text)(file, fitted)
    features, label, name, group = table.columns
    titles = [table.header[i] for i in features] if table.has_names else None
    if fitted is not None and bool(titles) != bool(fitted.columns):
        warn("columns_by_order", nameless="the head" if titles else path, path=path)
    start = 0
    for block in table.blocks:
        rows = range(start, start + len(block.values))
        start = rows.stop
        bad_cells = np.argwhere(~(np.abs(block.values) <= _LARGEST))
        if len(bad_cells):
            row, place = bad_cells[0]
            column = features[min(place, len(features) - 1)]  # one column may hold whole vectors
            raise _bad_cell(path, table.header, block, rows, row, column)
        labels = None if label is None or not reads_labels else _texts(block.cells(label))
        if labels and label is not None and "" in labels:
            raise _bad_cell(path, table.header, block, rows, labels.index(""), label)
        names = list(map(str, rows)) if name is None else _texts(block.cells(name))
        values = torch.from_numpy(block.values)
        yield Features(
            values,
            None if labels is None else np.array(labels, dtype=object),
            names=np.array(names, dtype=object),
            groups=None if group is None else np.array(_texts(block.cells(group)), dtype=object),
            source=path,
            columns=titles,
            decimal=table.decimal,
        )
    if start == 0:
        raise ValueError(f"{path} has no rows; give at least one sample")


def _bad_cell(
    path: Path, header: list[str], block: Block, rows: range, row: int, column: int
) -> ValueError:
    """Return the error for a cell that is missing or no number, with its place in the file."""
    line = f" (line {block.lines[row]})" if block.lines else ""
    cell = block.cells(column)[row]
    where = f"row {rows[row]}{line}, column {header[column]!r}"
    if is_missing(cell) or cell.lower() in ("none", "-"):
        return ValueError(f"{path} has a missing value in {where}; fill it in, or drop the row")
    return ValueError(
        f"{path} has {cell[:40]!r} in {where}, which is not a finite number; correct it, or name "
        f"the column with FeatureFile(labels=...), name_column= or ignore_columns=. {_IF_IMAGES}"
    )


def _texts(cells: list[str]) -> list[str]:
    return list(map(composed, cells))


def _open_text(file: FeatureFile, fitted: FittedTable | None) -> Table:
    """Open a CSV or TSV file, and find its columns and its decimal mark."""
    path = Path(file.path)
    table = TextTable(path, file.encoding)
    if not table.has_header:
        if fitted is None:
            note("no_header", path=path)
        else:
            fitted = fitted._replace(columns=None)
    columns = choose_columns(file, table.header, fitted)
    features = columns.features
    sample = (row[i] for row in table.sample for i in features if i < len(row))
    given = file.decimal and NumberFormat(file.decimal, is_certain=True)
    fitted_decimal = fitted.decimal if fitted else None
    numbers = given or NumberFormat.find(path, sample, table.delimiter, fitted_decimal)

    def convert(records: list[Any]) -> Block:
        lines, rows = zip(*records, strict=True)
        values = numbers.read(pa.array([row[i] for row in rows for i in features], pa.string()))
        return Block(values.reshape(len(rows), -1).copy(), lambda i: [x[i] for x in rows], lines)

    decimal = numbers.decimal if numbers.is_certain else None
    return Table(table.header, columns, table.has_header, map(convert, table.blocks()), decimal)


def _open_parquet(file: FeatureFile, fitted: FittedTable | None) -> Table:
    """Open a Parquet file, and find its columns."""
    path = Path(file.path)
    stored, width = open_parquet(path)
    with reporting_damage(path):
        header = stored.schema_arrow.names
        # An extension type, such as fixed_shape_tensor, is stored as a plain one.
        types = [getattr(kind, "storage_type", kind) for kind in stored.schema_arrow.types]
    columns = choose_columns(file, header, fitted, index_columns(stored.schema_arrow))
    vectors = [i for i in columns.features if hasattr(types[i], "value_field")]
    vectors = [i for i in vectors if file.key == header[i]] or vectors
    if vectors:
        if len(vectors) > 1:
            raise ValueError(f"{path} has several columns of vectors; name one with key=")
        columns = columns._replace(features=vectors)

    def convert(batch: Any) -> Block:
        def cells(i: int) -> list[str]:
            return [cell.strip() for cell in as_text(batch.column(i))]

        parts = [batch.column(i) for i in columns.features]
        parts = [getattr(part, "storage", part) for part in parts]
        return Block(_vectors(parts[0]) if vectors else np.stack([*map(_floats, parts)], 1), cells)

    def blocks() -> Iterator[Block]:
        with reporting_damage(path), stored:
            for batch in stored.iter_batches(block_rows(width), use_threads=False):
                batch.validate(full=True)
                yield convert(batch)

    return Table(header, columns, not vectors, blocks())


def _floats(column: Any) -> np.ndarray:
    kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    if not any(is_kind(column.type) for is_kind in kinds):
        return np.full(len(column), np.nan)
    is_narrow = column.type in (pa.float16(), pa.float32())
    values = column if is_narrow else column.cast(pa.float64(), safe=False)
    return values.to_numpy(zero_copy_only=False)


def _vectors(column: Any) -> np.ndarray:
    """Return a column of lists as a matrix. A row of another length than most is all NaN."""
    lengths = np.nan_to_num(_floats(pa.compute.list_value_length(column))).astype(int)
    width = max(int(np.median(lengths)), 1)
    flat = _floats(column.flatten())
    values = np.full((len(column), width), np.nan, flat.dtype)
    values[lengths == width] = flat[np.repeat(lengths == width, lengths)].reshape(-1, width)
    return values


class _Header(Titles):
    """The titles of a table of features, in which each must be clear."""

    def __init__(self, path: Path, titles: list[str]) -> None:
        counts = Counter(map(plain_title, titles))
        twice = [name for name, count in counts.items() if count > 1 and name]
        if twice:
            raise ValueError(
                f"{path} has several columns named {twice[0]!r}; rename or remove them"
            )
        self.path = path
        super().__init__(titles)

    def require(self, names: Sequence[str], remedy: str) -> list[int]:
        """Return the places of these columns, or raise an error that lists the missing ones."""
        missing = [repr(name) for name in names if self.find(name) is None]
        if missing:
            present = list_some(self.titles, COLUMNS_SHOWN)
            raise ValueError(
                f"{self.path} has no column {list_some(missing)}, but {present}; {remedy}"
            )
        return [place for place in map(self.find, names) if place is not None]


def choose_columns(
    file: FeatureFile,
    titles: list[str],
    fitted: FittedTable | None,
    index_titles: Collection[str] = (),
) -> Columns:
    """Give each column its role. The features are the `fitted` ones, or else all that are left.

    `index_titles` are the columns that the file itself marks as an index.
    """
    path = Path(file.path)
    check_columns(path, len(titles))
    header = _Header(path, titles)
    wanted = fitted.columns if fitted else None
    features = header.require(wanted or [], "give the columns that the head was fitted on")
    if fitted is None:  # a misspelt one would become a feature
        header.require(file.ignore_columns, "check ignore_columns=")
    taken = {*features, *map(header.find, file.ignore_columns)}

    label = name = None
    if file.labels and fitted is not None:
        label = header.find(file.labels)  # new samples often have no label
    elif file.labels:
        (label,) = header.require([file.labels], "check FeatureFile(labels=...)")
    if file.name_column:
        (name,) = header.require([file.name_column], "check name_column=")
    if not file.labels:
        label = header.first_free(LABEL_TITLES, taken | {name})
    if not file.name_column:
        name = header.first_free(NAMES, taken | {label})

    index = [at for at, x in enumerate(titles) if x in index_titles or _INDEX.fullmatch(x)]
    if name is None and index:
        is_stray = index[0] > 0 and titles[index[0]] == ""  # as a trailing delimiter leaves
        name = None if is_stray else index[0]
    group = None if file.group_column is None else header.find(file.group_column)
    taken |= {*index, label, name, group}
    features = features or [place for place in range(len(titles)) if place not in taken]
    if not features:
        raise ValueError(
            f"{path} has no column of features, only {list_some(titles)}; add some. {_IF_IMAGES}"
        )
    return Columns(features, label, name, group)
