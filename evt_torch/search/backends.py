"""Choosing the library that finds candidate neighbours."""

from functools import cache
from types import ModuleType
from typing import Literal, TypeAlias, get_args

import torch

from .._environment import install_command
from . import torch_backend
from .request import Proposer

Backend: TypeAlias = Literal["auto", "torch", "faiss"]
BACKENDS = get_args(Backend)


def choose_backend(backend: Backend, device: torch.device) -> Proposer:
    """Return the proposer for `backend` on `device`. FAISS is imported here, and only if wanted."""
    # On a CPU FAISS is no faster, and on macOS its OpenMP runtime clashes with torch's.
    if backend == "torch" or (backend == "auto" and device.type != "cuda"):
        return torch_backend.propose
    faiss = _faiss_backend()
    trial = faiss.try_on_gpu(device.index or 0) if faiss and device.type == "cuda" else None
    if faiss and (device.type == "cpu" or trial == "works"):
        return faiss.propose
    if backend == "auto":
        return torch_backend.propose
    if trial == "no second process":
        raise ImportError(
            f"FAISS is first tried in a second process, and {device} admits only one, as in "
            "exclusive-process mode; use backend='torch', which gives the same results"
        )
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"FAISS does not run on {device.type}; use backend='torch'")
    extra = "gpu" if device.type == "cuda" else "cpu"
    raise ImportError(
        f"backend='faiss' on {device.type} needs a faiss-{extra} that works here: run "
        f"{install_command(extra)} or `pip install faiss-{extra}`, or use backend='torch'"
    )


@cache
def _faiss_backend() -> ModuleType | None:
    try:
        from . import faiss_backend
    except Exception:  # a broken install raises RuntimeError or OSError
        return None
    return faiss_backend
