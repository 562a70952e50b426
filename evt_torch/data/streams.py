"""Rows for `fit`, which may be too many to copy: arrays, mapped files and loaders."""

import mmap
from collections.abc import Iterable
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import blocks
from .arrays import Data, as_labels, as_rows, non_finite_rows, require_finite

BLOCK_VALUES = 2**22  # a larger array is checked and converted in parts
MAX_BYTES_IN_MEMORY = 2**28  # more rows go to a file, so that they and the bank are not both held
EMPTY_DATA = "the data is empty; pass a loader with at least one batch left in it"
_CPU = torch.device("cpu")


class RowSource:
    """Checked rows `(n, width)`, converted and moved to `device` only as they are taken."""

    def __init__(self, data: Any, device: torch.device) -> None:
        self.device = device
        self._rows = data
        if is_large_array(data):
            parts = blocks(len(self), BLOCK_VALUES // self.width)
            require_finite(torch.cat([non_finite_rows(self._read(part)) for part in parts]))
        else:
            self._rows = as_rows(data, data.device if isinstance(data, Tensor) else device)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def width(self) -> int:
        return self._rows.shape[1]

    def take(self, index: Tensor) -> Tensor:
        if isinstance(self._rows, Tensor):
            rows = self._rows.index_select(0, index.to(self._rows.device))
        else:
            rows = self._read(index.cpu().numpy())
        return as_rows(rows, self.device, check=False)

    def _read(self, which: Any) -> Tensor:
        rows = as_rows(np.array(self._rows[which]), _CPU, check=False)
        # Pages that were read would count as this process's memory. Those of mode "c" hold edits.
        mapping = getattr(self._rows, "_mmap", None)
        if mapping is not None and self._rows.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
        return rows


def is_large_array(data: Any) -> bool:
    """Return whether `data` is a NumPy matrix that should be converted only in parts."""
    return type(data) in (np.ndarray, np.memmap) and data.ndim == 2 and data.size > BLOCK_VALUES


class LabelledRows(NamedTuple):
    """What `fit` was given. Without `has_labels`, all `labels` are 0. `start` rows came before."""

    rows: RowSource
    labels: Tensor
    has_labels: bool
    start: int = 0
    groups: Tensor | None = None


def read_rows(data: Data, labels: Data | None, device: torch.device) -> LabelledRows:
    rows = RowSource(data, device)
    if labels is None:
        return LabelledRows(rows, torch.zeros(len(rows), dtype=torch.int64, device=device), False)
    return LabelledRows(rows, as_labels(labels, len(rows), device), True)


def join_rows(batches: Iterable[Tensor], max_bytes: float | None = None) -> Data:
    """Join batches of rows. Rows past `max_bytes` go to a temporary file."""
    pending: list[Tensor] = []
    file = None
    count = size = 0
    with ExitStack() as stack:
        for count, rows in enumerate(batches, start=1):
            if count == 1:
                width = rows.shape[1]
                dtype = torch.promote_types(rows.dtype, torch.float32)
            if rows.shape[1] != width:
                raise ValueError(
                    f"batch {count} has {rows.shape[1]} dimensions but the first has {width}; "
                    "use one network and layer"
                )
            pending.append(rows.to(dtype, copy=True))  # a loader may use its buffer again
            size += pending[-1].nbytes
            if size > (max_bytes or MAX_BYTES_IN_MEMORY):
                file = file or stack.enter_context(TemporaryFile())
                file.writelines(x.cpu().contiguous().numpy().data for x in pending if len(x))
                pending.clear()

        if count == 0:
            raise ValueError(EMPTY_DATA)
        if file is None:
            return torch.cat(pending)
        file.flush()
        stored_type = np.float64 if dtype == torch.float64 else np.float32
        return np.memmap(file, stored_type, "r+").reshape(-1, width)
