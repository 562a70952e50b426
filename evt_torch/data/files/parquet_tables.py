"""What every reader of a Parquet table needs. Import it only then, as pyarrow is optional."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from .text_tables import Row


def open_parquet(path: Path) -> Any:
    """Return the open file, which is read in small pieces."""
    return parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False)


def as_text(column: Any) -> list[str]:
    """Return the cells of a column as text, with "" for a missing one."""
    return ["" if x is None else str(x) for x in column.to_pylist()]


def text_rows(path: Path, block_rows: int) -> Iterator[Row]:
    """Yield the header and then each row, as text."""
    with reporting_damage(path), open_parquet(path) as stored:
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
