"""The arrays in .npy and .npz files, which stay on disk until they are sliced."""

import math
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any
from weakref import finalize
from zipfile import ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from ...saving.limits import check_size

SMALL_BYTES = 2**22  # a member of this size is unpacked in memory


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
