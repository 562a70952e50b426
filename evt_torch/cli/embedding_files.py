"""Samples from .npy, .npz, .safetensors and .pt files."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor

from ..inputs.arrays import as_labels, as_rows
from ..saving.files import read_torch_file
from .samples import Samples

_NUMPY, _TORCH = (".npy", ".npz"), (".safetensors", ".pt", ".pth")
_CPU = torch.device("cpu")


def read_embeddings(path: Path, key: str | None, labels: str | None) -> Samples:
    """`key` names the embeddings in the file. `labels` is a key too, or another file."""
    arrays = read_arrays(path)
    if key is None:
        matrices = [name for name, x in arrays.items() if getattr(x, "ndim", 0) == 2]
        key = matrices[0] if len(matrices) == 1 else "embeddings"
    try:
        rows = as_rows(pick(arrays, key, path), _CPU)
        if len(rows) == 0:
            raise ValueError("there are no rows; give at least one sample")
        given = _labels(arrays, key, labels, path)
        found = None if given is None else _as_classes(given, len(rows))
    except (TypeError, ValueError) as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from error
    names = arrays.get("names", ())
    names = _texts(names) if len(names) == len(rows) else list(map(str, range(len(rows))))
    return Samples(path, rows, names, found)


def read_arrays(path: Path) -> dict[str, Any]:
    """The contents by key. A bare array is "embeddings", and a pair has "labels" too."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    if path.suffix.lower() not in _NUMPY + _TORCH:
        raise ValueError(f"cannot read {path}; give a folder, or {', '.join(_NUMPY + _TORCH)}")
    saved = read_torch_file(path) if path.suffix.lower() in _TORCH else _read_numpy(path)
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


def _read_numpy(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            if file.read(2) == b"PK":  # by content, as numpy.load does
                file.seek(0)
                return dict(np.load(file, allow_pickle=False))
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (BadZipFile, EOFError, ValueError, zlib.error) as error:
        raise ValueError(
            f"{path} is damaged, or holds Python objects, which are unsafe to load; "
            "save arrays of numbers or strings with numpy.save or numpy.savez"
        ) from error


def _labels(arrays: dict[str, Any], key: str, wanted: str | None, path: Path) -> Any:
    if wanted and wanted not in arrays and Path(wanted).suffix.lower() in _NUMPY + _TORCH:
        other = read_arrays(Path(wanted))
        return pick(other, next(iter(other)) if len(other) == 1 else "labels", Path(wanted))
    if wanted is not None:
        return pick(arrays, wanted, path)
    if f"{key}_labels" in arrays:
        return arrays[f"{key}_labels"]
    # Beside "embeddings" and another set, "labels" are those of the former.
    return arrays.get("labels") if key == "embeddings" or "embeddings" not in arrays else None


def _as_classes(labels: Any, n: int) -> Tensor | list[str]:
    if isinstance(labels, Tensor) or np.asarray(labels).dtype.kind not in "SU":
        return as_labels(labels, n, _CPU)
    if np.shape(labels) != (n,):
        raise ValueError(
            f"labels have shape {np.shape(labels)} but there are {n} rows; give one each"
        )
    return _texts(labels)


def _texts(values: Any) -> list[str]:
    items = values.tolist() if hasattr(values, "tolist") else values
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items]
