"""Samples from tables of features: CSV, TSV and Parquet."""

import argparse
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch
from pyarrow import parquet

from ...data.arrays import index_columns
from ...saving.limits import check_columns, check_size
from ..messages import note
from .columns import Columns, choose_columns
from .numbers import NumberFormat
from .samples import FileSamples, block_rows
from .text_tables import TextTable

_LARGEST = float(np.finfo(np.float32).max)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "?", "-")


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
    path: Path, fitted: list[str] | None, flags: argparse.Namespace
) -> Iterator[FileSamples]:
    """Yield a table's samples in blocks, with labels as text.

    `fitted` names the features, where the head knows them.
    """
    is_parquet = path.suffix.lower() in (".parquet", ".pq")
    table = (_open_parquet if is_parquet else _open_text)(path, fitted, flags)
    features, label, name = table.columns
    titles = [table.header[i] for i in features] if table.has_names else None
    if flags.is_fitted and bool(titles) != bool(fitted):
        lacks = "the head" if titles else path
        note(f"{lacks} has no column names, so the columns of {path} are taken in their order")
    start = 0
    for block in table.blocks:
        rows = range(start, start + len(block.values))
        start = rows.stop
        bad_cells = np.argwhere(~(np.abs(block.values) <= _LARGEST))
        if len(bad_cells):
            row, place = bad_cells[0]
            column = features[min(place, len(features) - 1)]  # one column may hold whole vectors
            raise _bad_cell(path, table.header, block, rows, row, column)
        labels = None if label is None or not flags.needs_labels else _texts(block.cells(label))
        if labels and label is not None and "" in labels:
            raise _bad_cell(path, table.header, block, rows, labels.index(""), label)
        names = list(map(str, rows)) if name is None else _texts(block.cells(name))
        values = torch.from_numpy(block.values)
        yield FileSamples(path, values, names, labels, columns=titles, decimal=table.decimal)
    if start == 0:
        raise ValueError(f"{path} has no rows; give at least one sample")


def _bad_cell(
    path: Path, header: list[str], block: Block, rows: range, row: int, column: int
) -> ValueError:
    """Return the error for a cell that is missing or no number, with its place in the file."""
    line = f" (line {block.lines[row]})" if block.lines else ""
    cell = block.cells(column)[row]
    where = f"row {rows[row]}{line}, column {header[column]!r}"
    if cell.lower() in _MISSING:
        return ValueError(f"{path} has a missing value in {where}; fill it in, or drop the row")
    return ValueError(
        f"{path} has {cell[:40]!r} in {where}, which is no finite number; correct it, "
        "or name the column with --label-column, --name-column or --ignore-columns"
    )


def _texts(cells: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", cell) for cell in cells]


def _open_text(path: Path, fitted: list[str] | None, flags: argparse.Namespace) -> Table:
    """Open a CSV or TSV file, and find its columns and its decimal mark."""
    table = TextTable(path, flags.encoding)
    if not (table.has_header or flags.is_fitted):
        note(f"{path} has no header, so its columns go by their numbers, from 0")
    columns = choose_columns(path, table.header, fitted if table.has_header else None, flags)
    features = columns.features
    sample = (row[i] for row in table.sample for i in features if i < len(row))
    given = flags.decimal and NumberFormat(flags.decimal, is_certain=True)
    numbers = given or NumberFormat.find(path, sample, table.delimiter, flags.fitted_decimal)

    def convert(records: list[Any]) -> Block:
        lines, rows = zip(*records, strict=True)
        values = numbers.read(pa.array([row[i] for row in rows for i in features], pa.string()))
        return Block(values.reshape(len(rows), -1).copy(), lambda i: [x[i] for x in rows], lines)

    decimal = numbers.decimal if numbers.is_certain else None
    return Table(table.header, columns, table.has_header, map(convert, table.blocks()), decimal)


def _open_parquet(path: Path, fitted: list[str] | None, flags: argparse.Namespace) -> Table:
    """Open a Parquet file, after checking the size that it declares."""
    with _reporting_damage(path):
        file = parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)
        header = file.schema_arrow.names
        # An extension type, such as fixed_shape_tensor, is stored as a plain one.
        types = [getattr(kind, "storage_type", kind) for kind in file.schema_arrow.types]
        layout = file.metadata
        groups = map(layout.row_group, range(layout.num_row_groups))
        chunks = (group.column(i) for group in groups for i in range(layout.num_columns))
        sizes = np.array([(x.num_values, x.total_uncompressed_size) for x in chunks], object)
    n_values, n_bytes = sizes.reshape(-1, 2).sum(axis=0)
    check_size(path, max(4 * n_values, n_bytes))
    width = n_values // max(layout.num_rows, 1)
    check_columns(path, width)
    columns = choose_columns(path, header, fitted, flags, index_columns(file.schema_arrow))
    vectors = [i for i in columns.features if hasattr(types[i], "value_field")]
    vectors = [i for i in vectors if flags.key == header[i]] or vectors
    if vectors:
        if len(vectors) > 1:
            raise ValueError(f"{path} has several columns of vectors; name one with --key")
        columns = columns._replace(features=vectors)

    def convert(batch: Any) -> Block:
        def cells(i: int) -> list[str]:
            return ["" if x is None else str(x).strip() for x in batch.column(i).to_pylist()]

        parts = [batch.column(i) for i in columns.features]
        parts = [getattr(part, "storage", part) for part in parts]
        return Block(_vectors(parts[0]) if vectors else np.stack([*map(_floats, parts)], 1), cells)

    def blocks() -> Iterator[Block]:
        with _reporting_damage(path), file:
            for batch in file.iter_batches(block_rows(width), use_threads=False):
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


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(f"{path} is damaged or not Parquet ({reason}); copy it again") from error
