"""A batch's targets as users have them: class numbers or names, one-hot, mixed or multi-label."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import as_labels, as_tensor

SUM_TOLERANCE = 0.02  # for soft labels in half precision


def as_targets(data: Any, n: int) -> np.ndarray:
    """Return one target per sample: an int64 array, or an object array with names or None.

    A distribution over classes gives its likeliest class. None marks a sample that has several
    classes or none, as multi-label data does.
    """
    if isinstance(data, str | Integral) or getattr(data, "ndim", None) == 0:
        raise ValueError("the data yields single samples, not batches; wrap it in a DataLoader")
    if isinstance(data, list | tuple) and data:
        if all(isinstance(x, Tensor) and x.shape == (n,) for x in data):
            data = torch.stack(data, dim=1)  # torch collates a list of values column by column
        elif len(data) == n and len({np.shape(x) for x in data}) > 1:
            return np.full(n, None)  # lists of class numbers
    names = None if isinstance(data, Tensor) else _as_names(data, n)
    if names is not None:
        return names
    values = as_tensor(data, "labels").cpu()
    if values.ndim == 2 and len(values) == n and values.shape[1] > 1:
        return _likeliest_classes(values.double())
    if values.is_floating_point():
        values = values.where((values < 0) | (values > 1), values.round())  # soft binary labels
    return as_labels(values, n, values.device).numpy().copy()


def _likeliest_classes(weights: Tensor) -> np.ndarray:
    """Return the top class of each row that is a distribution, and None for any other row."""
    sums_to_one = (weights.sum(dim=1) - 1).abs() < SUM_TOLERANCE
    is_distribution = sums_to_one & (weights >= 0).all(dim=1)
    classes = weights.argmax(dim=1).numpy()
    if is_distribution.all():
        return classes
    return np.where(is_distribution.numpy(), classes, None)  # type: ignore[call-overload]


def _as_names(data: Any, n: int) -> np.ndarray | None:
    """Return the targets as an object array if they are class names, and else None."""
    if isinstance(data, list | tuple) and any(isinstance(x, Tensor) for x in data):
        return None
    values = np.array(data, dtype=object)
    items = [x.decode() if isinstance(x, bytes) else x for x in values.flat]
    if not any(isinstance(x, str) for x in items):
        return None
    if values.ndim == 2 and values.shape != (n, 1):
        return np.full(n, None)  # several names for each sample
    if len(items) != n or not all(isinstance(x, str) for x in items):
        raise ValueError(
            f"a batch of {n} has {sum(isinstance(x, str) for x in items)} class names among "
            f"{len(items)} labels; give one name for each sample"
        )
    return np.array([str(x) for x in items], dtype=object)


def join_targets(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    labelled = [part for part in parts if part is not None]
    if 0 < len(labelled) < len(parts):
        raise ValueError(
            f"only {len(labelled)} of {len(parts)} batches have labels; label all or none"
        )
    return np.concatenate(labelled) if labelled else None


def is_unknown(targets: np.ndarray) -> Tensor:
    """Return a mask of the negative labels."""
    if targets.dtype != object:
        return torch.from_numpy(targets < 0)
    return torch.tensor([isinstance(x, Integral) and int(x) < 0 for x in targets], dtype=torch.bool)
