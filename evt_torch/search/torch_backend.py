"""Candidates from torch's matrix product, on any device."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._support import blocks, derived, is_exporting, is_one_graph, joined, row_blocks, wide_dtype
from .request import Candidates, Request

QUERY_TILE = 1024
BANK_TILE = 4096  # for a CPU's cache
ACCELERATOR_TILE = 2**26  # values; every operation there costs a launch
INPUT_ROUNDING = {"tf32": 2**-10, "bf16": 2**-7}  # as if the factors were cut off, not rounded


def propose(request: Request, count: int) -> Candidates:
    """Propose `count` candidates for each query, from a float32 product."""
    return Candidates(*smallest(request, count, torch.float32), input_rounding(request.bank.device))


def propose_precisely(request: Request, count: int) -> Candidates:
    """Propose `count` candidates for each query, from a float64 product where there is one."""
    return Candidates(*smallest(request, count, wide_dtype(request.bank.device)))


def input_rounding(device: torch.device) -> float:
    """Return the relative error of a float32 product's factors: 0 unless TF32 or bfloat16 is on."""
    library = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(library, "matmul", None), "fp32_precision", None)
    if setting is None:  # older torch has one setting for all devices
        setting = {"high": "tf32", "medium": "bf16"}.get(torch.get_float32_matmul_precision(), "")
    return INPUT_ROUNDING.get(setting, 0.0)


def squared_distance_tiles(
    queries: Tensor, bank: Tensor, reused: bool = False
) -> Iterator[tuple[slice, Tensor]]:
    """Yield each tile of bank rows with its squared distances `(queries, tile)`.

    If the bank is `reused` in later searches, the lengths of its rows are kept for those.
    """
    query_norms = _squared_lengths(queries).unsqueeze(1)
    kept = _kept_squared_lengths(bank, queries.dtype) if reused and not is_one_graph() else None
    tiles = blocks(bank.shape[0], _tile_rows(queries, bank))
    for tile in tiles:
        rows = (bank if len(tiles) == 1 else bank[tile]).to(queries.dtype)
        squared = query_norms + (_squared_lengths(rows) if kept is None else kept[tile])
        # In place, which also keeps autocast from lowering the precision.
        yield tile, squared.addmm_(queries, rows.T, alpha=-2)


def _squared_lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


@derived
def _kept_squared_lengths(bank: Tensor, dtype: torch.dtype) -> Tensor:
    tiles = row_blocks(len(bank), bank.shape[1], bank.device)
    return torch.cat([_squared_lengths(bank[tile].to(dtype)) for tile in tiles])


def lowest_of_tiles(tiles: Iterable[tuple[slice, Tensor]], count: int) -> tuple[Tensor, Tensor]:
    """Return each query's `count` lowest values in all tiles, and their bank rows, in no order."""
    best: tuple[Tensor, Tensor] | None = None
    for tile, values in tiles:
        lowest, row = _lowest(values, count)
        if best is not None:
            lowest, place = _lowest(torch.cat([best[0], lowest], dim=1), count)
            row = torch.cat([best[1], row + tile.start], dim=1).gather(1, place)
        best = lowest, row
    assert best is not None
    return best


def _tile_rows(queries: Tensor, bank: Tensor) -> int:
    if is_exporting() or bank.device.type == "cpu":
        return BANK_TILE
    copied_columns = bank.shape[1] * (bank.dtype != queries.dtype)
    n_queries = QUERY_TILE if is_one_graph() else len(queries)  # a graph serves every batch size
    return max(ACCELERATOR_TILE // max(n_queries, copied_columns, 1), BANK_TILE)


def smallest(request: Request, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return each query's `count` smallest squared distances in `dtype`, and their rows."""

    def tiles(some: Request) -> Iterator[tuple[slice, Tensor]]:
        for tile, squared in squared_distance_tiles(some.queries.to(dtype), some.bank, some.reused):
            skipped = some.skipped(tile)
            yield tile, squared if skipped is None else squared.masked_fill_(skipped, torch.inf)

    parts = blocks(len(request.queries), QUERY_TILE)
    found = [lowest_of_tiles(tiles(request.select(part)), count) for part in parts]
    squared, rows = zip(*found, strict=True)
    return joined(squared), joined(rows)


def _lowest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return values.topk(min(count, values.shape[1]), largest=False, sorted=False)
