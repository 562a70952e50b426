"""Rows for `fit`, which may be too many to copy: arrays, mapped files and loaders."""

import mmap
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._support.tensors import blocks
from .arrays import Data, as_labels, as_rows, non_finite_rows, require_finite
from .augmentation import check_repeatable

BLOCK_VALUES = 2**22  # a larger array is checked and converted in parts
MAX_BYTES_IN_MEMORY = 2**28  # more rows go to a file, so that they and the bank are not both held
EMPTY_DATA = "the data is empty; pass a loader with at least one batch left in it"
_CPU = torch.device("cpu")


class RowSource:
    """Checked rows `(n, width)`, converted and moved to `device` only as they are taken."""

    def __init__(self, data: Any, device: torch.device) -> None:
        self.device = device
        self._rows = data
        is_table = type(data) in (np.ndarray, np.memmap) and data.ndim == 2
        if is_table and data.size > BLOCK_VALUES:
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


class LabelledRows(NamedTuple):
    """What `fit` was given. Without `has_labels`, all `labels` are 0. `start` rows came before."""

    rows: RowSource
    labels: Tensor
    has_labels: bool
    start: int = 0


def read_rows(data: Data, labels: Data | None, device: torch.device) -> LabelledRows:
    data, labels = read_loader(data, labels)
    rows = RowSource(data, device)
    if labels is None:
        return LabelledRows(rows, torch.zeros(len(rows), dtype=torch.int64, device=device), False)
    return LabelledRows(rows, as_labels(labels, len(rows), device), True)


def check_loader(data: Any, name: str) -> dict[str, str]:
    """Return a finding if `data` is a loader that gives other rows each time that it is read."""
    return check_repeatable(data, lambda batch: _split(batch)[0], name)


def read_loader(data: Any, labels: Data | None) -> tuple[Data, Data | None]:
    """Return the rows and labels in a loader or iterator of batches. Other data is unchanged."""
    if not isinstance(data, DataLoader | Iterator):
        return data, labels
    rows, found = join_batches(map(_split, data))
    if labels is not None and found is not None:
        raise ValueError("the loader's batches have labels already; pass no others")
    return rows, found if labels is None else labels


def read_unlabelled(data: Any) -> Data:
    """Return the rows as `read_loader` does, without a look at any labels."""
    if not isinstance(data, DataLoader | Iterator):
        return data
    return join_batches((_as_batch_rows(_parts(batch)[0]), None) for batch in data)[0]


def join_batches(
    batches: Iterable[tuple[Tensor, Tensor | None]], max_bytes: float | None = None
) -> tuple[Data, Tensor | None]:
    """Join batches of rows and of any labels. Rows past `max_bytes` go to a temporary file."""
    pending: list[Tensor] = []
    labels: list[Tensor] = []
    file = None
    count = size = 0
    with ExitStack() as stack:
        for count, (rows, batch_labels) in enumerate(batches, start=1):
            if count == 1:
                width = rows.shape[1]
                dtype = torch.promote_types(rows.dtype, torch.float32)
            if rows.shape[1] != width:
                raise ValueError(
                    f"batch {count} has {rows.shape[1]} columns but the first has {width}; "
                    "use one network and layer"
                )
            if batch_labels is not None:
                labels.append(batch_labels.clone())
            pending.append(rows.to(dtype, copy=True))  # a loader may use its buffer again
            size += pending[-1].nbytes
            if size > (max_bytes or MAX_BYTES_IN_MEMORY):
                file = file or stack.enter_context(TemporaryFile())
                file.writelines(x.cpu().contiguous().numpy().data for x in pending if len(x))
                pending.clear()

        if count == 0:
            raise ValueError(EMPTY_DATA)
        if 0 < len(labels) < count:
            raise ValueError(
                f"only {len(labels)} of {count} batches have labels; label all or none"
            )
        all_labels = torch.cat(labels) if labels else None
        if file is None:
            return torch.cat(pending), all_labels
        file.flush()
        stored_type = np.float64 if dtype == torch.float64 else np.float32
        return np.memmap(file, stored_type, "r+").reshape(-1, width), all_labels


def _split(batch: Any) -> tuple[Tensor, Tensor | None]:
    """Return the rows in one batch of embeddings, and its labels if it has any."""
    data, labels = _parts(batch)
    rows = _as_batch_rows(data)
    return rows, None if labels is None else as_labels(labels, len(rows), rows.device)


def _parts(batch: Any) -> tuple[Any, Any]:
    """Return a batch's embeddings and its labels or None, both unchecked."""
    if isinstance(batch, dict):
        if "embeddings" not in batch:
            raise ValueError(f"a batch has the keys {list(batch)}; name its rows 'embeddings'")
        batch = batch["embeddings"], batch.get("labels")
    parts: list[Any] = [*batch, None] if isinstance(batch, tuple | list) else [batch, None]
    return parts[0], parts[1]


def _as_batch_rows(data: Any) -> Tensor:
    return as_rows(data, data.device if isinstance(data, Tensor) else _CPU, check=False)
