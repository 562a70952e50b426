"""Choosing a device for a network, and what follows from it."""

import os
from weakref import WeakSet

import torch
from torch import nn

from .._support import warn
from .forward_pass import device_of

LONG_PASS = 5.0  # seconds in the network; a shorter pass would not repay starting a GPU

# What allocators say, where they have no type of error of their own.
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory")

_meant_for_cpu: WeakSet[nn.Module] = WeakSet()  # by the user's choice, or after one warning


def choose_device(wanted: str | torch.device) -> torch.device:
    """Return the device that is `wanted`. "auto" is CUDA, or else MPS, or else the CPU.

    Under torchrun, CUDA with no index is this process's own GPU.
    """
    try:
        device = torch.device(_best_device_type() if wanted == "auto" else wanted)
        if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
            gpus = max(torch.cuda.device_count(), 1)
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % gpus)
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"the device {wanted} is not available here; use 'auto', or one such as 'cpu'"
        ) from error


def head_device(network_device: torch.device) -> torch.device:
    """Return where a head belongs. MPS lacks float64, and in most torch versions much of int64."""
    return torch.device("cpu") if network_device.type == "mps" else network_device


def keep_in_place(network: nn.Module) -> None:
    """Note that the user has chosen the network's device, which no warning then questions."""
    _meant_for_cpu.add(network)


def warn_of_idle_gpu(network: nn.Module) -> None:
    """Say once for this `network`, which is busy on the CPU, that a GPU is there."""
    if network in _meant_for_cpu:
        return
    _meant_for_cpu.add(network)
    if _best_device_type() != "cpu":
        warn("idle_gpu", device=_best_device_type())


def is_out_of_memory(error: RuntimeError) -> bool:
    is_cudas = isinstance(error, torch.cuda.OutOfMemoryError)
    return is_cudas or any(words in str(error) for words in _OUT_OF_MEMORY)


def _best_device_type() -> str:
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def move(network: nn.Module, wanted: torch.device | None) -> torch.device | None:
    """Move the `network` if a device is `wanted`. Return where its head belongs, if anywhere."""
    if wanted is not None:
        keep_in_place(network.to(wanted))
    device = wanted or device_of(network)
    return device and head_device(device)
