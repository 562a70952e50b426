"""Samples from .npy, .npz, .safetensors and .pt files."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import blocks
from ...data.arrays import as_labels, as_rows, non_finite_rows, require_finite
from ...saving.files import read_torch_file, refuse_program, require_paths
from ...saving.limits import check_columns
from .numpy_files import StoredArray, read_numpy
from .samples import FileSamples, block_rows

_NUMPY = (".npy", ".npz")
_TORCH = (".safetensors", ".pt", ".pth")
_CPU = torch.device("cpu")
BLOCKS_PER_MAPPING = 4  # after which a mapped file is opened again, to free its pages


def read_embeddings(
    path: Path, key: str | None, labels: str | None, labelled: bool
) -> Iterator[FileSamples]:
    """Yield the samples in a file in blocks.

    `key` names the embeddings in it. `labels` is a key too, or another file. They are not looked
    at unless the samples have to be `labelled`.
    """
    arrays = read_arrays(path)
    if key is None:
        matrices = [name for name, x in arrays.items() if getattr(x, "ndim", 0) == 2]
        key = matrices[0] if len(matrices) == 1 else "embeddings"
    try:
        yield from _blocks(path, arrays, key, labels, labelled)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def _blocks(
    path: Path, arrays: dict[str, Any], key: str, wanted: str | None, labelled: bool
) -> Iterator[FileSamples]:
    """Yield the rows under `key` in blocks, with their names and the labels that are `wanted`."""
    rows = _as_matrix(pick(arrays, key, path))
    n, width = rows.shape
    check_columns(path, width)
    if n == 0:
        raise ValueError("there are no rows; give at least one sample")
    labels = _labels(arrays, key, wanted, path) if labelled else None
    names = arrays.get("names", ())
    if labels is not None and _length(labels) != n:
        raise ValueError(f"there are {_length(labels)} labels but {n} rows; give one for each")
    # The pages of a mapped file count as memory until it is closed. Lists are slow to read again.
    remaps = rows is arrays[key] and all(isinstance(x, Tensor) for x in arrays.values())
    for number, block in enumerate(blocks(n, block_rows(width)), start=1):
        part = as_rows(rows[block], _CPU, check=False)
        require_finite(non_finite_rows(part), block.start)
        named = _texts(names[block] if _length(names) == n else range(n)[block])
        classes = None if labels is None else _classes(labels[block], block.start)
        yield FileSamples(path, part, named, classes)
        if remaps and number % BLOCKS_PER_MAPPING == 0:
            arrays = read_arrays(path)
            rows = arrays[key]
            labels = _labels(arrays, key, wanted, path) if labelled else None
            names = arrays.get("names", ())


def read_arrays(path: Path) -> dict[str, Any]:
    """Return a file's contents by key. A bare array is "embeddings", and a pair has "labels"."""
    require_paths([path])
    if path.suffix.lower() not in _NUMPY + _TORCH:
        refuse_program(path)
        kinds = ", ".join(_NUMPY + _TORCH)
        raise ValueError(f"cannot read {path}; give images, .csv, .tsv, .parquet, {kinds}")
    saved = read_torch_file(path, True) if path.suffix.lower() in _TORCH else read_numpy(path)
    if isinstance(saved, Mapping):
        return {str(key): value for key, value in saved.items()}
    if isinstance(saved, tuple | list) and len(saved) == 2 and getattr(saved[1], "ndim", 0) == 1:
        return {"embeddings": saved[0], "labels": saved[1]}
    return {"embeddings": saved}


def pick(arrays: dict[str, Any], key: str, path: Path) -> Any:
    if key not in arrays:
        raise ValueError(
            f"{path} has no key {key!r}, but {', '.join(list(arrays)[:12]) or 'none'}; "
            "name the right one with a flag, as --help shows"
        )
    return arrays[key]


def _as_matrix(rows: Any) -> Any:
    """Return `rows` as something with two axes that can be sliced, without reading it if it can."""
    is_dense = isinstance(rows, Tensor) and rows.layout == torch.strided
    if not (is_dense or isinstance(rows, StoredArray)):
        return as_rows(rows, _CPU)
    if rows.ndim != 2:
        raise ValueError(
            f"embeddings must have shape (rows, columns) but have {tuple(rows.shape)}; "
            "save z[None] for one sample, or z[:, None] for one feature"
        )
    return rows


def _length(values: Any) -> int:
    is_sequence = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
    return len(values) if is_sequence else 0


def _labels(arrays: dict[str, Any], key: str, wanted: str | None, path: Path) -> Any:
    """Return the labels that are `wanted`, or else those that belong to `key`, or None."""
    if wanted and wanted not in arrays and Path(wanted).suffix.lower() in _NUMPY + _TORCH:
        other = read_arrays(Path(wanted))
        return pick(other, next(iter(other)) if len(other) == 1 else "labels", Path(wanted))
    if wanted is not None:
        return pick(arrays, wanted, path)
    if f"{key}_labels" in arrays:
        return arrays[f"{key}_labels"]
    # Beside "embeddings" and another set, "labels" are those of the former.
    return arrays.get("labels") if key == "embeddings" or "embeddings" not in arrays else None


def _classes(labels: Any, start: int) -> Tensor | list[str]:
    if isinstance(labels, Tensor) or np.asarray(labels).dtype.kind not in "SU":
        return as_labels(labels, len(labels), _CPU, start)
    if np.ndim(labels) != 1:
        raise ValueError("the labels have several axes; give one for each row")
    return _texts(labels)


def _texts(values: Any) -> list[str]:
    items = values.tolist() if hasattr(values, "tolist") else values
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items]
