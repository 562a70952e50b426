"""Samples from .npy, .npz, .safetensors and .pt files, which stay on disk until they are sliced."""

import math
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any
from weakref import finalize
from zipfile import ZipFile, ZipInfo

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from ..._support import blocks
from ...saving.files import (
    check_columns,
    check_size,
    read_torch_file,
    refuse_program,
    require_paths,
)
from ..arrays import as_classes, as_rows, non_finite_rows, require_finite
from ..embedded import RECORD_KEY, SavedOrigin
from ..features import Features
from .feature_file import block_rows

_NUMPY = (".npy", ".npz")
_TORCH = (".safetensors", ".pt", ".pth")
ARRAY_SUFFIXES = _NUMPY + _TORCH
_CPU = torch.device("cpu")
BLOCKS_PER_MAPPING = 4  # after which a mapped file is opened again, to free its pages


SMALL_BYTES = 2**22  # a member of this size is unpacked in memory


def read_embeddings(
    path: Path, key: str | None, labels: str | None, reads_labels: bool
) -> Iterator[Features]:
    """Yield the samples in a file in blocks.

    `key` names the embeddings in it. `labels` is a key too, or another file. They are not looked
    at unless the caller `reads_labels`.
    """
    arrays = read_arrays(path)
    if key is None:
        matrices = [name for name, x in arrays.items() if getattr(x, "ndim", 0) == 2]
        key = matrices[0] if len(matrices) == 1 else "embeddings"
    try:
        yield from _blocks(path, arrays, key, labels, reads_labels)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(str(error) if str(path) in str(error) else f"{path}: {error}") from error


def _blocks(
    path: Path, arrays: dict[str, Any], key: str, wanted: str | None, reads_labels: bool
) -> Iterator[Features]:
    """Yield the rows under `key` in blocks, with their names and the labels that are `wanted`."""
    rows = _as_matrix(pick(arrays, key, path))
    n, width = rows.shape
    check_columns(path, width)
    if n == 0:
        raise ValueError("the data is empty; give at least one sample")
    saved = SavedOrigin(arrays, n) if key == "embeddings" and RECORD_KEY in arrays else None
    if saved and wanted and wanted not in arrays and saved.has_column(wanted):
        reads_labels = False  # they come with the cells
    labels = _labels(arrays, key, wanted, path) if reads_labels else None
    names = arrays.get("names", ())
    if labels is not None and _length(labels) != n:
        raise ValueError(f"there are {_length(labels)} labels but {n} rows; give one for each")
    # The pages of a mapped file count as memory until it is closed. Lists are slow to read again.
    remaps = rows is arrays[key] and all(isinstance(x, Tensor) for x in arrays.values())
    for number, block in enumerate(blocks(n, block_rows(width)), start=1):
        part = as_rows(rows[block], _CPU, check=False)
        require_finite(non_finite_rows(part), block.start)
        named = _texts(names[block] if _length(names) == n else range(n)[block])
        classes = None if labels is None else as_classes(labels[block], len(part), block.start)
        samples = Features(part, classes, names=named, source=path)
        yield saved.complete(samples, block, wanted in (None, "labels")) if saved else samples
        if remaps and number % BLOCKS_PER_MAPPING == 0:
            arrays = read_arrays(path)
            rows = arrays[key]
            labels = _labels(arrays, key, wanted, path) if reads_labels else None
            names = arrays.get("names", ())


def read_arrays(path: Path) -> dict[str, Any]:
    """Return a file's contents by key. A bare array is "embeddings", and a pair has "labels"."""
    require_paths([path])
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        refuse_program(path)
        kinds = ", ".join(ARRAY_SUFFIXES)
        raise ValueError(
            f"cannot read {path} as embeddings; give .csv, .tsv, .parquet, {kinds}, "
            "or give images to a network"
        )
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
            "name the right one in a FeatureFile"
        )
    return arrays[key]


def _as_matrix(rows: Any) -> Any:
    """Return `rows` as something with two axes that can be sliced, without reading it if it can."""
    is_dense = isinstance(rows, Tensor) and rows.layout == torch.strided
    if not (is_dense or isinstance(rows, StoredArray)):
        return as_rows(rows, _CPU)
    if rows.ndim != 2:
        raise ValueError(
            f"embeddings must have shape (samples, dimensions) but have {tuple(rows.shape)}; "
            "save z[None] for one sample, or z[:, None] for one feature"
        )
    return rows


def _length(values: Any) -> int:
    is_sequence = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
    return len(values) if is_sequence else 0


def _labels(arrays: dict[str, Any], key: str, wanted: str | None, path: Path) -> Any:
    """Return the labels that are `wanted`, or else those that belong to `key`, or None."""
    if wanted and wanted not in arrays and Path(wanted).suffix.lower() in ARRAY_SUFFIXES:
        other = read_arrays(Path(wanted))
        return pick(other, next(iter(other)) if len(other) == 1 else "labels", Path(wanted))
    if wanted is not None:
        return pick(arrays, wanted, path)
    if f"{key}_labels" in arrays:
        return arrays[f"{key}_labels"]
    # Beside "embeddings" and another set, "labels" are those of the former.
    return arrays.get("labels") if key == "embeddings" or "embeddings" not in arrays else None


def _texts(values: Any) -> np.ndarray:
    items = values.tolist() if hasattr(values, "tolist") else values
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items]
    return np.array(texts, dtype=object)


def read_numpy(path: Path) -> "StoredArray | dict[str, StoredArray]":
    """Open a .npy file as one array, or a .npz file as its arrays by key."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # by content, as numpy.load does
            return StoredArray(path, None)
    with _reporting_damage(path), ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    check_size(path, sum(member.file_size for member in members))
    return {member.filename.removesuffix(".npy"): StoredArray(path, member) for member in members}


class StoredArray:
    """A .npy file, or a `member` of a .npz file. Its declared shape is checked against its size."""

    def __init__(self, path: Path, member: ZipInfo | None) -> None:
        self.path = path
        self.member = member
        with _reporting_damage(path), self._open() as file:
            is_first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            self.shape, self.is_fortran, self.dtype = read_header(file)
            self.ndim = len(self.shape)
            self.offset = file.tell()
        if member is None:
            self._refuse_objects()
        if self.dtype.hasobject:
            return  # it is refused only if it is read, as it may be labels that nobody needs
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        stored = (member.file_size if member else path.stat().st_size) - self.offset
        if self.nbytes > stored or min(self.shape, default=0) < 0:
            raise ValueError(
                f"{path} is damaged: it declares the shape {self.shape}, which takes "
                f"{self.nbytes:,} bytes, but holds {stored:,}; save or copy it again"
            )
        check_size(path, max(self.shape, default=0))  # an empty array can have long axes too

    def __len__(self) -> int:
        return self.shape[0] if self.shape else 0

    def __getitem__(self, rows: Any) -> np.ndarray:
        """Return a copy of `rows`. The file is mapped anew each time, so that no pages pile up."""
        self._refuse_objects()
        layout: Any = {"shape": self.shape, "order": "F" if self.is_fortran else "C"}
        with _reporting_damage(self.path):
            if self.nbytes > SMALL_BYTES:
                return np.array(np.memmap(self._file, self.dtype, "r", self.offset, **layout)[rows])
            return np.array(np.ndarray(buffer=self._bytes, dtype=self.dtype, **layout)[rows])

    def _refuse_objects(self) -> None:
        if self.dtype.hasobject:
            raise ValueError(
                f"{self.path} holds Python objects, which are unsafe to load; "
                "save arrays of numbers or strings with numpy.save or numpy.savez"
            )

    @cached_property
    def _bytes(self) -> bytes:
        with self._open() as file:
            return file.read(self.offset + self.nbytes)[self.offset :]

    @cached_property
    def _file(self) -> Any:
        """The file to map. A member of an archive is first unpacked to a temporary one."""
        if self.member is None:
            return self.path
        unpacked = TemporaryFile()  # noqa: SIM115
        finalize(self, unpacked.close)
        with self._open() as file:
            shutil.copyfileobj(file, unpacked)
        unpacked.flush()
        return unpacked

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        if self.member is None:
            with self.path.open("rb") as file:
                yield file
        else:
            with ZipFile(self.path) as archive, archive.open(self.member) as member:
                yield member


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Turn any error of the readers into one that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of odd headers
            yield
    except Exception as error:  # the readers raise many types on damaged data
        raise ValueError(
            f"{path} is damaged, or cannot be unpacked ({type(error).__name__}: {error}); "
            "save or copy it again"
        ) from error
