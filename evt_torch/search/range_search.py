"""The rows within a given radius of each query, which are all that can change its neighbours."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import blocks, row_blocks, upcast
from .request import Request, computed_bound
from .torch_backend import input_rounding, squared_distance_tiles

QUERIES_AT_ONCE = 4096


class RangeTile(NamedTuple):
    """The exact `distance` of some `queries` to the `rows` of a tile; may be inf out of range."""

    queries: Tensor
    rows: slice
    distance: Tensor


def range_search(request: Request, radius: Tensor) -> Iterator[RangeTile]:
    """Yield tiles that hold every pair whose distance is at most the query's `radius`."""
    if len(request.bank) == 0:
        return
    rounding = input_rounding(request.bank.device)
    for block in blocks(len(radius), QUERIES_AT_ONCE):
        some = request.select(block)
        limit = computed_bound(some.queries, radius[block], torch.float32, rounding)
        for tile, squared in squared_distance_tiles(some.queries.float(), request.bank):
            skipped = some.skipped(tile)
            if skipped is not None:
                squared.masked_fill_(skipped, torch.inf)
            # Negated, so that an overflow counts as close.
            touched = (~(squared.amin(dim=1) > limit)).nonzero()[:, 0]
            if len(touched) == 0:
                continue
            close = ~(squared[touched] > limit[touched, None])
            if skipped is not None:
                close &= ~skipped[touched]
            distance = _measure(some.queries[touched], request.bank[tile], close)
            yield RangeTile(touched + block.start, tile, distance)


def _measure(queries: Tensor, rows: Tensor, wanted: Tensor) -> Tensor:
    """Return the exact distances `(queries, rows)` where they are `wanted`, and else infinity."""
    distance = upcast(queries.new_full(wanted.shape, torch.inf))
    pairs = wanted.nonzero()
    for block in row_blocks(len(pairs), rows.shape[1], rows.device):
        query, row = pairs[block].T
        distance[query, row] = torch.linalg.vector_norm(upcast(rows[row]) - queries[query], dim=1)
    return distance
