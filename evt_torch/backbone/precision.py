"""The precision that a network runs in, and how much it rounds there."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import nn

from .._support import at_compile_time, warn
from ..data.spec import Precision

# How far two passes over one image may differ, relative to the result, as the batch changes.
FLOAT32_ROUNDING = 1e-4
TF32_ROUNDING = 1e-2  # cuDNN's default for float32, which keeps ten bits of each factor
HALF_ROUNDING = 5e-2


@at_compile_time
def usable_precision(wanted: Precision, device: torch.device) -> Precision:
    """Return `wanted`, or with a warning "float32" if the device could only imitate it."""
    if wanted == "float32" or has_bfloat16(device):
        return wanted
    warn("no_bfloat16", device=device.type)
    return "float32"


def has_bfloat16(device: torch.device) -> bool:
    """Return whether `device` multiplies in bfloat16 with instructions of its own."""
    if device.type == "cuda":
        return torch.version.hip is not None or torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu":
        return False
    # torch has no public test. Its oneDNN test passes for any AVX-512, which only imitates it.
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())
    return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def autocast(precision: Precision, device: torch.device) -> AbstractContextManager[Any]:
    """Return the context in which a network runs in this `precision`. Its weights do not change."""
    if precision == "float32":
        return nullcontext()
    return torch.autocast(device.type, torch.bfloat16)


def rounding(network: nn.Module, device: torch.device, precision: Precision) -> float:
    """Return the relative difference between two passes that rounding alone explains."""
    has_half_weights = any(x.dtype in (torch.float16, torch.bfloat16) for x in network.parameters())
    is_autocast = device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type)
    if precision != "float32" or has_half_weights or is_autocast:
        return HALF_ROUNDING
    return FLOAT32_ROUNDING if device.type == "cpu" else TF32_ROUNDING
