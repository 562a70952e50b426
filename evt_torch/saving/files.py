"""Writing files atomically, and reading them with no code run and their sizes checked first."""

import os
import pickle
import re
import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path, PosixPath, PurePosixPath, PureWindowsPath, WindowsPath
from typing import Any
from uuid import uuid4
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor

_ONNX_START = re.compile(rb"\x08[\x03-\x1f]\x12[\x01-\x7f][a-zA-Z]")  # its version, its producer
_REFUSED_NAME = re.compile(r"(?:GLOBAL|Unsupported class) (\w+(?:\.\w+)+)")


ALWAYS_ALLOWED = 2**30  # bytes
MAX_GROWTH = 100  # times the file's size; real embeddings compress less than tenfold
MAX_COLUMNS = 2**20  # far beyond any embedding; more means that rows and columns are swapped
MAX_DEPTH = 100  # well within Python's limit on recursion
ITEM_BYTES = 8  # for a number, or a container itself


def require_paths(paths: Iterable[Path]) -> None:
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist; check the path")


def require_writable(path: Path) -> None:
    """Raise an error if `path` cannot be written, so that long work is not done in vain."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it first")
    if path.exists() and not path.is_file():  # a pipe or a device is written in place
        return
    _require_writable_folder(path.resolve().parent)


def _require_writable_folder(folder: Path) -> None:
    """Try it, since permissions do not show a read-only disk."""
    try:
        with draft_folder(folder):
            pass
    except OSError as error:
        raise PermissionError(
            f"cannot write to the folder {folder} ({error.strerror}); choose another"
        ) from error


def require_new(path: Path, may_be_empty_folder: bool = False) -> None:
    """Raise an error if writing to `path` would fail, or would overwrite anything."""
    if may_be_empty_folder and path.is_dir() and not any(path.iterdir()):
        _require_writable_folder(path)
        _require_writable_folder(path.resolve().parent)  # where it is filled
        return
    if path.exists():
        raise FileExistsError(f"{path} exists, and is not overwritten; give a new name")
    require_writable(path)


@contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, which is removed afterwards with all that it holds.

    On Windows, `tempfile` retries for days where it may not write, and a file that is moved out
    of one of its folders stays readable by its owner alone.
    """
    folder = parent / f".writing-{uuid4().hex[:12]}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same name, which becomes `path` if the block succeeds."""
    require_writable(path)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    path = path.resolve()  # write through a link, as open() would
    with draft_folder(path.parent) as folder:
        draft = folder / path.name
        draft.touch()
        mode = (path if path.exists() else draft).stat().st_mode  # a writer may choose its own
        if os.name == "posix":  # the draft of a private file is private too
            folder.chmod(folder.stat().st_mode & ~0o077)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name on no data
        draft.chmod(mode)
        draft.replace(path)


@contextmanager
def filling_folder(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder, whose entries move into a new or empty `folder` on success."""
    require_new(folder, may_be_empty_folder=True)
    folder = folder.resolve()
    with draft_folder(folder.parent) as temporary:
        yield temporary
        folder.mkdir(exist_ok=True)
        for entry in list(temporary.iterdir()):
            entry.rename(folder / entry.name)


@contextmanager
def removed_on_error(*paths: Path | None) -> Iterator[None]:
    """Remove what the block has written if it fails. The `paths` are new, or empty folders."""
    given = [path for path in paths if path is not None]
    new = [path for path in given if not path.exists()]
    empty = [path for path in given if path.is_dir() and not any(path.iterdir())]
    try:
        yield
    except BaseException:
        for path in (*new, *(entry for folder in empty for entry in folder.iterdir())):
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        raise


def read_torch_file(path: Path, mapped: bool = False) -> Any:
    """Return the contents of a .safetensors file, or of one from `torch.save`, on the CPU.

    If `mapped`, tensors are read from the file only as they are used.
    """
    if not path.is_file():
        raise FileNotFoundError(f"the file {path} does not exist; check the path")
    refuse_program(path)
    members = _zip_members(path)
    check_size(path, sum(member.file_size for member in members))
    try:
        if path.suffix.lower() == ".safetensors":
            return load_file(path)
        mapped = mapped and {member.compress_type for member in members} == {ZIP_STORED}
        with allowing_plain_types():
            contents = torch.load(str(path), map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        raise ValueError(_objects_message(path, error)) from error
    except Exception as error:  # both readers raise many types on a damaged file
        raise ValueError(
            f"{path} is damaged or of another type ({type(error).__name__}); save or copy it again"
        ) from error
    check_contents(path, contents)
    return contents


def _objects_message(path: Path, error: pickle.UnpicklingError) -> str:
    """Return why `torch.load` has refused a file, with the name of the object if it gives that."""
    name = _REFUSED_NAME.search(str(error))
    if name is None:
        return (
            f"{path} holds Python objects, which are unsafe to load, or is not from torch.save; "
            "save only tensors, such as a state dict"
        )
    return (
        f"{path} holds Python objects, which are unsafe to load, such as {name[1]}; save only "
        "tensors and plain values, in Lightning with save_hyperparameters(ignore=...). If you "
        "trust the file, load it within torch.serialization.safe_globals"
    )


def allowing_plain_types() -> AbstractContextManager[Any]:
    """Let `torch.load` read the flags, paths and numbers that training scripts save.

    Building them runs no code of the file's. NumPy's arrays stay out, as they can hold pointers.
    """
    serialization = torch.serialization
    if not hasattr(serialization, "safe_globals"):  # before torch 2.5
        return nullcontext()
    paths = PosixPath, WindowsPath, PurePosixPath, PureWindowsPath
    dtypes = {type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + "efd"}
    make_number = np.float64().__reduce__()[0]
    plain: list[Any] = [Namespace, *paths, make_number, np.dtype, *dtypes]
    allowed = serialization.get_safe_globals()  # leaving would revoke those too
    return serialization.safe_globals([kind for kind in plain if kind not in allowed])


def is_lightning_checkpoint(path: Path) -> bool:
    """Return whether the file is named as one, and is from `torch.save`."""
    return path.suffix.lower() == ".ckpt" and len(_zip_members(path)) > 0


def refuse_program(path: Path) -> None:
    """Raise an error for a network saved as a program, which would else pass for damaged."""
    names = {member.filename.rpartition("/")[2] for member in _zip_members(path)}
    with path.open("rb") as file:
        start = file.read(9)
    if "constants.pkl" in names:
        kind = "a TorchScript"
        source = "torch.jit.load(file)"
    elif names & {"archive_format", "serialized_exported_program.json"}:
        kind = "a torch.export"
        source = "torch.export.load(file).module()"
    elif path.suffix.lower() == ".onnx" or _ONNX_START.match(start):
        kind = "an ONNX"
        source = "the PyTorch network that it was exported from"
    else:
        return
    raise ValueError(
        f"{path} is {kind} model, whose embeddings cannot be reached; save the state_dict() of "
        f"{source} and give that as the weights, or give a file of embeddings"
    )


def _zip_members(path: Path) -> list[ZipInfo]:
    with suppress(Exception), ZipFile(path) as archive:  # the file's reader will report damage
        return archive.infolist()
    return []


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 atomically. Bytes of a file name that are no text become escapes."""
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def check_size(path: Path, declared: int) -> None:
    """Raise an error if a file declares far more bytes than it has."""
    size = path.stat().st_size
    if declared > max(ALWAYS_ALLOWED, MAX_GROWTH * size):
        raise ValueError(
            f"{path} has {size:,} bytes but declares {declared:,}, over the limit of 1 GiB or "
            f"{MAX_GROWTH} times its size; if that is real, save it without compression or views"
        )


def check_columns(path: Path, width: int) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{path} has {width:,} columns, over the limit of {MAX_COLUMNS:,}; "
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
