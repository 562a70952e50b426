"""The precision in which a network runs."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, TypeAlias, get_args

import torch

from .._support.warnings import warn

Precision: TypeAlias = Literal["float32", "bfloat16"]
PRECISIONS = get_args(Precision)


def usable_precision(wanted: Precision, device: torch.device) -> Precision:
    """Return `wanted`, or with a warning "float32" if the device could only imitate it."""
    if wanted == "float32" or has_bfloat16(device):
        return wanted
    warn(
        f"this {device.type} has no instructions for bfloat16, which would be many times slower, "
        "so the network runs in float32; set the precision to float32 to silence this"
    )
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
