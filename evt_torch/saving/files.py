"""Writing files atomically, and reading tensors from them without running any code."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from safetensors.torch import load_file


def require_writable(path: Path) -> None:
    """Fail before long work if its result could not be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it first")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A temporary path with the same name, which becomes `path` if the block succeeds."""
    require_writable(path)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    path = path.resolve()  # write through a link, as open() would
    with TemporaryDirectory(prefix=".writing-", dir=path.parent) as folder:
        draft = Path(folder) / path.name
        draft.touch()
        mode = (path if path.exists() else draft).stat().st_mode  # a writer may choose its own
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name on no data
        draft.chmod(mode)
        draft.replace(path)


def read_torch_file(path: Path) -> Any:
    """The contents of a .safetensors file, or of one that `torch.save` wrote, on the CPU."""
    if not path.is_file():
        raise FileNotFoundError(f"the file {path} does not exist; check the path")
    try:
        if path.suffix.lower() == ".safetensors":
            return load_file(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} holds Python objects, which are unsafe to load, or is not from torch.save; "
            "save only tensors, such as a state dict"
        ) from error
    except Exception as error:  # both readers raise many types on a damaged file
        raise ValueError(
            f"{path} is damaged or of another type ({type(error).__name__}); save or copy it again"
        ) from error
