"""Turning the embeddings and labels that users pass into arrays, or saying what is wrong."""

from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._support import OpenSetWarning, has_values, make_warning, wide_dtype

Data: TypeAlias = Tensor | ArrayLike
"""A tensor, a NumPy array, a sparse matrix, a DataFrame, an Arrow table or nested lists."""

_KEPT_DTYPES = (torch.float16, torch.bfloat16, torch.float32)


SUM_TOLERANCE = 0.02  # for soft labels in half precision


def as_rows(data: Data, device: torch.device, check: bool = True) -> Tensor:
    """Return `data` as a float tensor `(n, columns)` on `device`; with `check`, a finite one."""
    rows = as_tensor(_frame_values(data) if hasattr(data, "columns") else data, "embeddings")
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(
            f"embeddings must have shape (samples, dimensions) but have {tuple(rows.shape)}; use "
            "z[None] for one sample, z[:, None] for one feature, or evt.attach for images"
        )
    if rows.dtype not in _KEPT_DTYPES:
        rows = rows.to(wide_dtype(device))
    rows = rows.to(device)
    if check and has_values(rows):
        require_finite(non_finite_rows(rows))
    return rows


def as_labels(data: Data, n: int, device: torch.device, start: int = 0) -> Tensor:
    """Return `data` as an int64 tensor `(n,)` on `device`. Errors number the rows from `start`."""
    values = as_tensor(data, "labels")
    if values.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"labels have shape {tuple(values.shape)} but there are {n} samples; give one class "
            "index per sample (for one-hot labels, use labels.argmax(1))"
        )
    labels = values.long()
    if values.is_floating_point() and (labels != values).any():
        wrong = (labels != values).flatten()
        raise ValueError(
            f"labels are not whole numbers in {_name_rows(wrong, start)}; "
            "give class indices, with -1 for an unknown sample"
        )
    return labels.flatten().to(device)


def as_scores(data: Data, name: str) -> Tensor:
    """Return `data` as a non-empty float64 tensor `(n,)` on the CPU."""
    if hasattr(data, "_fields"):
        raise TypeError(f"{name} is a whole {type(data).__name__}; pass one field, such as .score")
    values = as_tensor(data, name).cpu().double()
    if values.ndim == 0 or len(values) == 0 or values.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; give one value per sample, at least one"
        )
    wrong = values.isnan().flatten()
    if wrong.any():
        raise ValueError(f"{name} is NaN in {_name_rows(wrong)}; drop or repair those samples")
    return values.flatten()


def as_flags(data: Data, name: str, n: int | None = None) -> Tensor:
    """Return `data` as a non-empty bool tensor `(n,)` on the CPU."""
    values = as_scores(data, name)
    if ((values != 0) & (values != 1)).any():
        raise ValueError(
            f"{name} holds values other than true and false; pass a comparison's result"
        )
    if n not in (None, len(values)):
        raise ValueError(f"{name} has {len(values)} values for {n} samples; give one for each")
    return values.bool()


def column_names(data: Data) -> list[str] | None:
    """Return the column names of a table that has real ones, and not just numbers."""
    # Arrow has both attributes, and its `columns` are the values.
    names = list(getattr(data, "column_names", None) or getattr(data, "columns", []))
    return names if names and all(isinstance(name, str) for name in names) else None


def are_descriptive(names: list[str] | None) -> bool:
    """Return whether columns have names of their own, and not the numbers that pandas writes."""
    return names is not None and not all(name.isdecimal() for name in names)


def index_columns(schema: Any) -> list[str]:
    """Return the columns of an Arrow schema that pandas has marked as its index."""
    try:
        marked = schema.pandas_metadata["index_columns"]
    except (AttributeError, KeyError, TypeError, ValueError):  # no such metadata, or damaged
        return []
    return [name for name in marked if isinstance(name, str)]  # a range is a dict, and no column


def check_index(data: Data) -> list[OpenSetWarning]:
    """Return a warning if `data` is an Arrow table that still holds pandas's index as a column."""
    index = set(index_columns(getattr(data, "schema", None))) & set(column_names(data) or ())
    if not index:
        return []
    return [make_warning("index", column=min(index))]


def _frame_values(frame: Any) -> np.ndarray:
    """Return the values of a DataFrame or an Arrow table as one numeric array."""
    if hasattr(frame, "column_names"):  # Arrow's `columns` are the values, not their names
        pairs = zip(frame.column_names, frame.columns, strict=True)
        return np.stack([_numeric_column(name, np.asarray(x)) for name, x in pairs], axis=1)
    values = np.asarray(frame)
    if values.dtype.kind in "biuf":
        return values
    # Mixed and nullable columns arrive as objects, and convert properly only one by one.
    columns = frame.items() if hasattr(frame, "items") else ((n, frame[n]) for n in frame.columns)
    return np.stack([_numeric_column(name, np.asarray(column)) for name, column in columns], axis=1)


def _numeric_column(name: object, column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biufO":  # not dates, whose number depends on a hidden unit
        with suppress(TypeError, ValueError):
            return column.astype(np.float64)
    raise TypeError(f"column {name!r} holds values that are not numbers; drop, fill or encode them")


def as_tensor(data: Data, what: str) -> Tensor:
    """Return `data` as a dense, real tensor with no gradient. Errors call it `what`."""
    if not isinstance(data, Tensor):
        data = torch.from_numpy(_as_array(data, what))
    if data.is_complex():
        raise TypeError(f"{what} must be real but are {data.dtype}; use torch.view_as_real")
    return data.detach() if data.layout == torch.strided else data.detach().to_dense()


def _as_array(data: ArrayLike, what: str) -> np.ndarray:
    """Return an array that torch can share: in native byte order, in C order, and writeable."""
    if hasattr(data, "toarray"):  # one of SciPy's sparse matrices
        data = data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    try:
        array = np.asarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"cannot read {what} as one array ({error}); stack them first") from error
    if array.dtype == object and array.ndim > 0:
        array = np.array(array.tolist())
    if array.dtype.kind not in "biuf":
        remedy = (
            "encode them, for example with numpy.unique(labels, return_inverse=True)[1]"
            if what == "labels"
            else "pass a dense tensor, array or DataFrame, or use evt.attach for images"
        )
        raise TypeError(
            f"{what} must be real numbers but got {type(data).__name__} of {array.dtype}; {remedy}"
        )
    dtype = np.float64 if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    # NumPy calls a reversed axis of length 1 contiguous, but torch refuses its stride.
    copy = any(stride < 0 for stride in array.strides)
    return np.require(array.copy() if copy else array, dtype, ["C", "A", "W", "E"])


def non_finite_rows(rows: Tensor) -> Tensor:
    """Return a mask of the rows that hold NaN, or a value beyond float32's range."""
    # Row extremes carry any NaN along, and need no temporary as large as the input.
    return ~(torch.maximum(rows.amax(dim=1), -rows.amin(dim=1)).float() < torch.inf)


def require_finite(wrong: Tensor, start: int = 0) -> None:
    """Raise an error if `wrong` flags any row. The message numbers the rows from `start`."""
    if wrong.any():
        raise ValueError(
            f"embeddings are NaN, infinite or too large for float32 in {_name_rows(wrong, start)}; "
            "drop or repair those samples"
        )


def _name_rows(wrong: Tensor, start: int = 0, limit: int = 10) -> str:
    rows = wrong.nonzero().flatten() + start
    listed = ", ".join(map(str, rows[:limit].tolist()))
    more = f" and {len(rows) - limit} more" if len(rows) > limit else ""
    return f"row{'s' if len(rows) > 1 else ''} {listed}{more}"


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
    names = _as_names(data, n)
    if names is not None:
        return names
    values = as_tensor(data, "labels").cpu()
    if values.ndim == 2 and len(values) == n and values.shape[1] > 1:
        return _likeliest_classes(values.double())
    if values.is_floating_point():
        values = values.where((values < 0) | (values > 1), values.round())  # soft binary labels
    return as_labels(values, n, values.device).numpy().copy()


def as_classes(data: Any, n: int, start: int = 0) -> np.ndarray:
    """Return one class name or number per sample. Errors number the samples from `start`."""
    names = _as_names(data, n)
    if names is None:
        return np.array(as_labels(data, n, torch.device("cpu"), start).tolist(), np.int64)
    if n and names[0] is None:
        raise ValueError("the labels have several axes; give one label for each sample")
    return names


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
    is_numeric = isinstance(data, np.ndarray) and data.dtype.kind in "biuf"
    parts = data if isinstance(data, list | tuple) else [data]
    if is_numeric or any(isinstance(x, Tensor) for x in parts):
        return None
    values = np.array(data, dtype=object)
    items = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in values.flat]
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


def as_texts(values: np.ndarray) -> np.ndarray:
    """Return the values as text. `astype(str)` would give each the room of the longest."""
    return np.array(list(map(str, values)), dtype=object)


def is_unknown(targets: np.ndarray) -> Tensor:
    """Return a mask of the negative labels."""
    if targets.dtype != object:
        return torch.from_numpy(targets < 0)
    return torch.tensor(
        [isinstance(x, Integral) and int(x) < 0 for x in targets], dtype=torch.bool, device="cpu"
    )


def has_several(targets: np.ndarray) -> bool:
    """Return whether any sample has several classes, or none."""
    return targets.dtype == object and any(target is None for target in targets)
