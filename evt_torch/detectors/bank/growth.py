"""Tensors with room to grow, so that adding a few rows does not copy them all."""

import numpy as np
import torch
from torch import Tensor
from torch.utils import dlpack
from torch.utils.weak import WeakIdKeyDictionary

SPARE_SHARE = 8  # one row in this many
HUGE_PAGE_VALUES = 2**20  # a smaller bank would not fill two huge pages

_stores = WeakIdKeyDictionary()  # from the rows in use to the longer tensor that holds them


def allocate(n: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return uninitialised rows `(n, width)`, which `append` can extend in place."""
    size = n + n // SPARE_SHARE
    if device.type != "cpu" or size * width < HUGE_PAGE_VALUES:
        return _first(n, torch.empty(size, width, dtype=dtype, device=device))
    # NumPy asks Linux for huge pages, on which scattered rows are read a quarter faster.
    memory = np.empty((size, width * dtype.itemsize), np.uint8)
    return _first(n, torch.from_numpy(memory).view(dtype))


def append(rows: Tensor, more: Tensor) -> Tensor:
    """Return `cat([rows, more])`. It may share memory with `rows`, but leaves those as they are."""
    n = len(rows) + len(more)
    store = _stores.pop(rows, None)  # the room goes to one caller only
    if store is not None and len(store) >= n and store.data_ptr() == rows.data_ptr():
        longer = _first(n, store)
    else:
        longer = allocate(n, rows.shape[1], rows.dtype, rows.device)
        longer[: len(rows)] = rows
    longer[len(rows) :] = more
    return longer


def _first(n: int, store: Tensor) -> Tensor:
    """Return the first `n` rows of `store`, and remember that there is room behind them."""
    if store.device.type not in ("cpu", "cuda"):
        return store[:n].clone()
    # A plain slice would take the spare rows along into every saved file and copy.
    rows = dlpack.from_dlpack(dlpack.to_dlpack(store[:n]))  # type: ignore[attr-defined]
    _stores[rows] = store
    return rows
