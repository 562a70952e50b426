"""Candidates from torch's matrix product, on any device."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._tensors import blocks, wide_dtype, widen
from .candidates import Candidates

QUERY_TILE = 1024
BANK_TILE = 4096


def propose(queries: Tensor, bank: Tensor, count: int) -> Candidates:
    dtype = wide_dtype(bank.device) if _float32_is_reduced(bank.device) else torch.float32
    return _smallest(queries.to(dtype), bank, count)


def propose_precisely(queries: Tensor, bank: Tensor, count: int) -> Candidates:
    return _smallest(widen(queries), bank, count)


def squared_distance_tiles(queries: Tensor, bank: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each tile of bank rows, with its squared distances `(queries, tile)` in `queries.dtype`."""
    query_norms = queries.square().sum(dim=1, keepdim=True)
    for tile in blocks(len(bank), BANK_TILE):
        rows = bank[tile].to(queries.dtype)
        squared = query_norms + torch.linalg.vector_norm(rows, dim=1).square()
        # In place, which also keeps autocast from lowering the precision.
        yield tile, squared.addmm_(queries, rows.T, alpha=-2)


def _smallest(queries: Tensor, bank: Tensor, count: int) -> Candidates:
    parts = [_smallest_in_tile(part, bank, count) for part in queries.split(QUERY_TILE)]
    return Candidates(*map(torch.cat, zip(*parts, strict=True)))


def _smallest_in_tile(queries: Tensor, bank: Tensor, count: int) -> Candidates:
    best = queries.new_empty(len(queries), 0)
    best_row = best.long()
    for tile, squared in squared_distance_tiles(queries, bank):
        values, row = _lowest(squared, count)
        best, place = _lowest(torch.cat([best, values], dim=1), count)
        best_row = torch.cat([best_row, row + tile.start], dim=1).gather(1, place)
    return Candidates(best, best_row)


def _lowest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return values.topk(min(count, values.shape[1]), largest=False, sorted=False)


def _float32_is_reduced(device: torch.device) -> bool:
    """Whether the process lets float32 products run in TF32 or bfloat16."""
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if setting is None:  # older torch has one setting for all devices
        return torch.get_float32_matmul_precision() != "highest"
    return setting not in ("ieee", "none")
