"""What every reader of a Parquet table needs. Import it only then, as pyarrow is optional."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ...saving.files import check_columns, check_size
from ..cells import as_cell
from .text_tables import Row


def open_parquet(path: Path) -> tuple[Any, int]:
    """Return the open file and the values in a row, after checking the size that it declares."""
    with reporting_damage(path):
        stored = parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)  # in small pieces
        layout = stored.metadata
        groups = map(layout.row_group, range(layout.num_row_groups))
        chunks = (group.column(i) for group in groups for i in range(layout.num_columns))
        sizes = np.array([(x.num_values, x.total_uncompressed_size) for x in chunks], object)
    n_values, n_bytes = sizes.reshape(-1, 2).sum(axis=0)
    check_size(path, max(4 * n_values, n_bytes))
    width = n_values // max(layout.num_rows, 1)
    check_columns(path, width)
    return stored, width


def as_text(column: Any) -> list[str]:
    """Return the cells of a column as text, with "" for a missing one."""
    return list(map(as_cell, column.to_pylist()))


def text_rows(path: Path, block_rows: int) -> Iterator[Row]:
    """Yield the header and then each row, as text."""
    stored, _ = open_parquet(path)
    with reporting_damage(path), stored:
        yield Row(1, stored.schema_arrow.names)
        columns = (map(as_text, batch.columns) for batch in stored.iter_batches(block_rows))
        rows = (row for block in columns for row in zip(*block, strict=True))
        for line, cells in enumerate(rows, start=2):
            yield Row(line, list(cells))


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn what pyarrow raises within the block into an error that names the file."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(f"{path} is damaged or not Parquet ({reason}); copy it again") from error
