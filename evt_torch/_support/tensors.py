"""Small tensor helpers that every layer shares."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from .tracing import is_exporting, is_float32_only, is_one_graph

FLOAT32_MAX = torch.finfo(torch.float32).max
SOFTPLUS_IS_LINEAR = 40  # from here on, log(1 + eˣ) equals x even in float64
CPU_BLOCK_VALUES = 2**18  # so that temporaries stay in the cache
CPU_CLASS_PAIRS = 2**19  # of a row and a class; some steps hold a dozen float64 values for each
ACCELERATOR_BLOCK_VALUES = 2**24  # so that each launch has enough to do

ModuleT = TypeVar("ModuleT", bound=nn.Module)
ByRow = TypeVar("ByRow")  # a tensor, or a tuple or a dict of them, with an entry for each row
Rows = TypeVar("Rows", bound=Tensor | Sequence[Any])

Wide: TypeAlias = Annotated[Tensor, "wide"]
"""A record's field that is kept in the `wide_dtype` of whichever device it is on."""


def wide_dtype(device: torch.device) -> torch.dtype:
    """Return the most precise float type on `device`. Apple's MPS has no float64."""
    return torch.float32 if device.type == "mps" or is_float32_only() else torch.float64


def to_device(x: Tensor, device: torch.device, copy: bool = False) -> Tensor:
    """Return `x` on `device`, in its own dtype if that exists there."""
    return x.to(device, wide_dtype(device) if x.dtype == torch.float64 else x.dtype, copy=copy)


def from_array(x: Any) -> Tensor:
    """Return a tensor as it is, and an array as one on the CPU, whatever the default device."""
    return x if isinstance(x, Tensor) else torch.as_tensor(x, device="cpu")


def upcast(x: Tensor) -> Tensor:
    """Return `x` in the `wide_dtype` of its device."""
    return x.to(wide_dtype(x.device))


def to_float32(x: Tensor) -> Tensor:
    """Return `x` in float32, saturating where a plain cast would overflow."""
    return x.clamp(-FLOAT32_MAX, FLOAT32_MAX).float()


def softplus(x: Tensor) -> Tensor:
    """Return log(1 + eˣ). Under export it takes a form that cannot overflow in any runtime."""
    if is_exporting():
        return x.clamp(min=0) + (-x.abs()).exp().log1p()
    return torch.nn.functional.softplus(x, threshold=SOFTPLUS_IS_LINEAR)


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """Return `above` / `below`, or 0 where `below` is 0. It must not be negative."""
    if is_one_graph():
        return torch.where(below > 0, above / below, 0)
    return (above / below).nan_to_num_(0, 0, 0)


def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix` in the precision of `matrix`, whatever autocast says."""
    if rows.dtype != matrix.dtype:
        rows = rows.to(matrix.dtype)
    if matrix.dtype == torch.float64 or is_exporting() or not _is_autocast(rows):
        return rows @ matrix
    with torch.autocast(rows.device.type, enabled=False):
        return rows @ matrix


def _is_autocast(x: Tensor) -> bool:
    return (x.is_cuda or x.is_cpu) and torch.is_autocast_enabled("cuda" if x.is_cuda else "cpu")


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the squared distances `(len(a), len(b))` between two sets of rows, in float64."""
    a = upcast(a)
    b = upcast(b)
    return ((a * a).sum(dim=1, keepdim=True) + (b * b).sum(dim=1) - 2 * a @ b.T).clamp(min=0)


def is_among(values: Tensor, choices: list[int]) -> Tensor:
    """Return `torch.isin(values, choices)` for a short list, in a form that ONNX has."""
    if not choices:
        return torch.zeros_like(values, dtype=torch.bool)
    return (values[..., None] == values.new_tensor(choices)).any(dim=-1)


def lowest_float32(holds: Callable[[Tensor], Tensor]) -> float:
    """Return the lowest float32 from which on `holds` is true, or infinity if there is none."""

    def value(bits: int) -> Tensor:  # floats of one sign are ordered like their bit patterns
        size = torch.tensor([abs(bits)], dtype=torch.int32, device="cpu").view(torch.float32)
        return -size if bits < 0 else size

    infinity = 0x7F800000
    places = range(1 - infinity, infinity)
    first = bisect_left(places, True, key=lambda bits: bool(holds(value(bits))))
    return float(value(places[0] + first))


def has_values(x: Tensor) -> bool:
    """Return whether the contents of `x` can be read. Those of meta and fake tensors cannot."""
    return not is_one_graph() and x.untyped_storage().device.type != "meta"


def blocks(n: int, size: int) -> list[slice]:
    """Return slices of `size` that cover `range(n)`.

    For n = 0 there is one empty slice, so that `cat` has an input.
    """
    size = max(size, 1)
    if n <= size:  # with no loop, which would make a compiler fix the batch's length
        return [slice(0, n)]
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Concatenate `parts`. A single part is returned without a copy."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def split(rows: Tensor, parts: list[slice], dim: int = 0) -> list[Tensor]:
    """Split `rows` into the `parts` that `blocks` gave."""
    return [rows] if len(parts) == 1 else list(rows.split(parts[0].stop, dim))


def stack_padded(vectors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Stack vectors as rows of one length, and return a mask of the padding too.

    A shorter vector is padded at its start, with repeats of its first value.
    """
    flat = torch.cat(list(vectors))
    sizes = [len(x) for x in vectors]
    ends = list(accumulate(sizes))
    start, end = torch.tensor([[0, *ends[:-1]], ends], device=flat.device)[..., None]
    index = end + torch.arange(-max(sizes), 0, device=flat.device)
    return flat[index.maximum(start)], index < start


def rank_among_equals(in_order: Tensor) -> Tensor:
    """Return how many equal values come before each value of a sorted vector."""
    first_equal = torch.searchsorted(in_order, in_order)
    return torch.arange(len(in_order), device=in_order.device) - first_equal


def subsample(rows: Rows, limit: int) -> Rows:
    """Return at most `limit` of the rows, evenly spread."""
    return cast(Rows, rows[:: math.ceil(len(rows) / max(limit, 1)) or 1])


def row_blocks(n: int, width: int, device: torch.device) -> list[slice]:
    """Return blocks of `n` rows, each of as many values as suit the device."""
    if is_one_graph():  # whose compiler keeps no temporaries
        return [slice(0, n)]
    values = CPU_BLOCK_VALUES if device.type == "cpu" else ACCELERATOR_BLOCK_VALUES
    return blocks(n, values // max(width, 1))


def in_class_blocks(step: Callable[..., ByRow], n_classes: int, *by_row: Tensor) -> ByRow:
    """Return `step(*by_row)`, computed for as few rows at once as suits a value for each class."""
    if is_one_graph():  # the batch has no fixed length
        return step(*by_row)
    n = by_row[0].shape[0]
    pairs = CPU_CLASS_PAIRS if by_row[0].is_cpu else ACCELERATOR_BLOCK_VALUES
    parts = blocks(n, pairs // max(n_classes, 1))
    if len(parts) == 1:
        return step(*by_row)
    # Into whole tensors, as small results that stay alive keep the allocator from reusing memory.
    result = None
    for block in parts:
        found = step(*(x[block] for x in by_row))
        if result is None:
            result = tree_map(lambda x: x.new_empty(n, *x.shape[1:]), found)
        for whole, part in zip(tree_leaves(result), tree_leaves(found), strict=True):
            whole[block] = part
    return cast(ByRow, result)


def is_close(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Return whether `found` is within `tolerance` of `expected`, relative to its whole norm.

    NaN counts as 0 here. The head reports such rows later.
    """
    if found.shape != expected.shape:
        return False
    found, expected = (x.detach().cpu().double().nan_to_num(0, 0, 0) for x in (found, expected))
    return bool((found - expected).norm() <= tolerance * expected.norm())


def with_submodules(module: ModuleT, **submodules: nn.Module | None) -> ModuleT:
    """Return a copy of `module` with these submodules replaced. It shares all else."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), _modules=module._modules | submodules)
    return copy


def linear_from(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    """Return a frozen `nn.Linear` with copies of these weights."""
    bias = torch.zeros_like(weight[:, 0]) if bias is None else bias.to(weight.device)
    linear = nn.Linear(weight.shape[1], len(weight), device="meta")  # draws no random numbers
    linear.weight, linear.bias = (nn.Parameter(x.detach().clone(), False) for x in (weight, bias))
    return linear


def nearest_centre(rows: Tensor, centres: Tensor) -> Tensor:
    """Return the index of the centre that is nearest to each row."""
    centres = upcast(centres)
    sizes = (centres * centres).sum(dim=1)

    def nearest(some: Tensor) -> Tensor:
        return (sizes - 2 * upcast(some) @ centres.T).argmin(dim=1)

    return in_class_blocks(nearest, len(centres), rows)
