"""What a file may declare. It is checked before any memory is set aside."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

ALWAYS_ALLOWED = 2**30  # bytes
MAX_GROWTH = 100  # times the file's size; real embeddings compress less than tenfold
MAX_COLUMNS = 2**20  # far beyond any embedding; more means that rows and columns are swapped
MAX_DEPTH = 100  # well within Python's limit on recursion
ITEM_BYTES = 8  # for a number, or a container itself


def check_size(path: Path, declared: int) -> None:
    """Raise an error if a file declares far more bytes than it has."""
    size = path.stat().st_size
    if declared > max(ALWAYS_ALLOWED, MAX_GROWTH * size):
        raise ValueError(
            f"{path} has {size:,} bytes but declares {declared:,}, over the limit of 1 GiB or "
            f"{MAX_GROWTH} times its size; if that is real, save it without compression or views"
        )


def check_columns(path: Path, count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"{path} has {count:,} columns, over the limit of {MAX_COLUMNS:,}; "
            "give one row for each sample"
        )


def check_contents(path: Path, contents: Any) -> None:
    """Raise an error if a file's contents would be too large as dense copies.

    Views, sparse tensors and repeated lists count as large as their copies would be.
    """
    sizes: dict[int, int] = {}

    def size(item: Any, depth: int) -> int:
        """Return the bytes that a copy of `item` would take."""
        if isinstance(item, Tensor):
            return max(item.numel(), *item.shape, 1) * item.element_size()
        if not isinstance(item, Mapping | list | tuple | set):
            return len(item) if isinstance(item, str | bytes) else ITEM_BYTES
        if depth > MAX_DEPTH:
            raise ValueError(f"{path} is nested over {MAX_DEPTH} deep; save a flat dict of tensors")
        if id(item) not in sizes:
            parts = item.values() if isinstance(item, Mapping) else item
            sizes[id(item)] = ITEM_BYTES + sum(size(part, depth + 1) for part in parts)
        return sizes[id(item)]

    check_size(path, size(contents, 1))
