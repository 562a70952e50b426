"""How to read a file of embeddings or a table of features."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

from ..._support import one_of

PARQUET_SUFFIXES = (".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", *PARQUET_SUFFIXES)
# The size of a block, which bounds the memory that scoring a file needs.
BLOCK_VALUES = 2**19
BLOCK_ROWS = 4096


@dataclass(frozen=True)
class FeatureFile:
    """A file of embeddings or a table, with options that say how to read it.

    A head takes it wherever it takes embeddings. If the defaults suit the file, you can pass its
    path instead.

    Attributes:
        path: A .npy, .npz, .safetensors or .pt file, or a .csv, .tsv or .parquet table.
        key: The key of the embeddings, or Parquet's column of vectors. By default it is
            "embeddings", or the only matrix.
        labels: The key of the labels or another file with them, by default "KEY_labels" or
            "labels". In a table it is their column, by default "label", "class" or "target".
        name_column: The column of the rows' names, by default "name", "id", "file" or "path".
        ignore_columns: Further columns that are no features.
        decimal: "." or ",", where a text table leaves that open.
        encoding: The encoding of a text table that is not Unicode. The default is cp1252.
        group_column: A column that holds the groups, if the table has it. `groups=` sets this.

    Examples:
        >>> np.savez("flowers.npz", x=z, species=labels)
        >>> evt.Fused().fit(evt.FeatureFile("flowers.npz", key="x", labels="species")).classes
        [0, 3, 6]
    """

    path: str | PathLike[str]
    _: KW_ONLY
    key: str | None = None
    labels: str | None = None
    name_column: str | None = None
    ignore_columns: Sequence[str] = ()
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    group_column: str | None = None

    def __post_init__(self) -> None:
        one_of(None, ".", ",")("decimal", self.decimal)
        if isinstance(self.ignore_columns, str):
            vars(self).update(ignore_columns=[self.ignore_columns])


class FittedTable(NamedTuple):
    """The `columns` and the `decimal` mark that a head was fitted on, where it knows them."""

    columns: list[str] | None
    decimal: str | None


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in PARQUET_SUFFIXES


def is_table(path: str | PathLike[str]) -> bool:
    return Path(path).suffix.lower() in TABLE_SUFFIXES


def block_rows(width: int) -> int:
    return max(1, min(BLOCK_ROWS, BLOCK_VALUES // max(width, 1)))
