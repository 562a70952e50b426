"""Small tensor helpers that every layer shares."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Annotated, TypeAlias

import torch
from torch import Tensor

from .tracing import is_exporting

Wide: TypeAlias = Annotated[Tensor, "wide"]
"""A record's field that is kept in the `wide_dtype` of whichever device it is on."""


def wide_dtype(device: torch.device) -> torch.dtype:
    """The most precise float type on `device`. Apple's MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_device(x: Tensor, device: torch.device, copy: bool = False) -> Tensor:
    """`x` on `device`, in its own dtype if that exists there."""
    return x.to(device, wide_dtype(device) if x.dtype == torch.float64 else x.dtype, copy=copy)


def upcast(x: Tensor) -> Tensor:
    """`x` in the `wide_dtype` of its device."""
    return x.to(wide_dtype(x.device))


def to_float32(x: Tensor) -> Tensor:
    """`x` in float32, saturating where a plain cast would overflow."""
    limit = torch.finfo(torch.float32).max
    return x.clamp(-limit, limit).float()


def softplus(x: Tensor) -> Tensor:
    """log(1 + eˣ); for export, in a form that cannot overflow in any runtime."""
    if is_exporting():
        return x.clamp(min=0) + (-x.abs()).exp().log1p()
    return torch.nn.functional.softplus(x, threshold=40)


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """0 where `below`, which is never negative, is 0."""
    if is_exporting():
        return torch.where(below > 0, above / below, 0)
    return (above / below).nan_to_num_(0, 0, 0)


def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix` in the precision of `matrix`, whatever autocast says."""
    rows = rows.to(matrix.dtype)
    if matrix.dtype == torch.float64 or not (rows.is_cuda or rows.is_cpu) or not has_values(rows):
        return rows @ matrix
    with torch.autocast(rows.device.type, enabled=False):
        return rows @ matrix


def is_among(values: Tensor, choices: list[int]) -> Tensor:
    """`torch.isin` for a short list, in a form that ONNX has."""
    if not choices:
        return torch.zeros_like(values, dtype=torch.bool)
    return (values[..., None] == values.new_tensor(choices)).any(dim=-1)


def lowest_float32(holds: Callable[[Tensor], Tensor]) -> float:
    """The lowest float32 from which on `holds` is true; infinite if there is none."""

    def value(bits: int) -> Tensor:  # floats of one sign are ordered like their bit patterns
        size = torch.tensor([abs(bits)], dtype=torch.int32, device="cpu").view(torch.float32)
        return -size if bits < 0 else size

    infinity = 0x7F800000
    places = range(1 - infinity, infinity)
    return float(value(places[0] + bisect_left(places, True, key=lambda p: bool(holds(value(p))))))


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors, whose contents cannot be read."""
    return not is_exporting() and x.untyped_storage().device.type != "meta"


def blocks(n: int, size: int) -> list[slice]:
    """Slices that cover `range(n)`; one empty slice for n = 0, so that `cat` has an input."""
    size = max(size, 1)
    return [slice(start, min(start + size, n)) for start in range(0, max(n, 1), size)]


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, which spares the usual single block its copy."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def split(rows: Tensor, parts: list[slice], dim: int = 0) -> list[Tensor]:
    """The `rows` of each of the `blocks`."""
    return [rows] if len(parts) == 1 else list(rows.split(parts[0].stop, dim))


def stack_padded(vectors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """As rows of one length, which start with repeats of their first value; and where those are."""
    flat, sizes = torch.cat(list(vectors)), [len(x) for x in vectors]
    ends = list(accumulate(sizes))
    start, end = torch.tensor([[0, *ends[:-1]], ends], device=flat.device)[..., None]
    index = end + torch.arange(-max(sizes), 0, device=flat.device)
    return flat[index.maximum(start)], index < start


def subsample(rows: Tensor, limit: int) -> Tensor:
    """At most `limit` of the rows, evenly spread."""
    return rows[:: len(blocks(len(rows), limit))]


def row_blocks(n: int, width: int, device: torch.device) -> list[slice]:
    """Blocks of rows whose temporaries stay in a CPU's cache, or keep an accelerator busy."""
    return blocks(n, (2**18 if device.type == "cpu" else 2**24) // max(width, 1))
