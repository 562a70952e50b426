"""Candidates from torch's matrix product, on any device."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._support.tensors import blocks, wide_dtype
from .request import Candidates, Request

QUERY_TILE = 1024
BANK_TILE = 4096


def propose(request: Request, count: int) -> Candidates:
    return _smallest(request, count, product_dtype(request.bank.device))


def propose_precisely(request: Request, count: int) -> Candidates:
    return _smallest(request, count, wide_dtype(request.bank.device))


def product_dtype(device: torch.device) -> torch.dtype:
    """The cheapest type whose products round as IEEE says."""
    return wide_dtype(device) if _float32_is_reduced(device) else torch.float32


def squared_distance_tiles(queries: Tensor, bank: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each tile of bank rows, with its squared distances `(queries, tile)` in `queries.dtype`."""
    query_norms = torch.linalg.vector_norm(queries, dim=1, keepdim=True).square()
    for tile in blocks(len(bank), BANK_TILE):
        rows = bank[tile].to(queries.dtype)
        squared = query_norms + torch.linalg.vector_norm(rows, dim=1).square()
        # In place, which also keeps autocast from lowering the precision.
        yield tile, squared.addmm_(queries, rows.T, alpha=-2)


def _smallest(request: Request, count: int, dtype: torch.dtype) -> Candidates:
    tiles = blocks(len(request.queries), QUERY_TILE)
    parts = [_smallest_in_tile(request.select(tile), count, dtype) for tile in tiles]
    return Candidates(*map(torch.cat, zip(*parts, strict=True)))


def _smallest_in_tile(request: Request, count: int, dtype: torch.dtype) -> Candidates:
    queries = request.queries.to(dtype)
    best = queries.new_empty(len(queries), 0)
    best_row = best.long()
    for tile, squared in squared_distance_tiles(queries, request.bank):
        if (skipped := request.skipped(tile)) is not None:
            squared.masked_fill_(skipped, torch.inf)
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
