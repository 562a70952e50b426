"""A bank's codes, and the search through them on as many threads as torch uses."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support import blocks, subsample
from ..request import Neighbours, Request
from . import kernels
from .kernels import PADDING_NORM, QUERY_BLOCK, Codes, Rows
from .products import BYTE_OFFSET, QUERIES_AT_ONCE, TILE, WORD
from .quantizer import Quantizer
from .threads import run_blocks

ENCODED_AT_ONCE = 1024
QUERIES_PER_THREAD = 16  # fewer do not repay waking a thread
MEASURED_SHARE = 12  # past one row in this many, the plain product is faster ...
FALLBACK_SHARE = 60  # ... and past this, for a batch, the product of full-width codes
MEASURED_PER_NEIGHBOUR = 4  # rows that a query may measure beyond those shares
ROWS_PER_PIVOT = 128  # four tiles
MOST_PIVOTS = 1024


class Screen(NamedTuple):
    """A bank's `codes`. `quantizer` and `pivots` were fitted when it had `fitted_size` rows.

    Rows and queries are put in order of their nearest pivot. Then a query's neighbours share a
    few tiles, and the next query finds most of them in the cache. Queries for which short codes
    rule out too little go to any `fallback`, whose codes have all columns.
    """

    quantizer: Quantizer
    pivots: Tensor
    codes: Codes
    fitted_size: int
    fallback: "Screen | None" = None

    @classmethod
    def build(cls, bank: Tensor, quantizer: Quantizer) -> "Screen":
        """Encode all rows of `bank`, with evenly spread rows as the pivots."""
        n_pivots = min(len(bank) // ROWS_PER_PIVOT + 1, MOST_PIVOTS)
        pivots, _ = quantizer.encode(subsample(bank, n_pivots))
        no_codes = _tiled(pivots[:0], np.empty(0, np.int64), 0.0, quantizer.step)
        empty = cls(quantizer, torch.from_numpy(pivots).float(), no_codes, len(bank))
        return empty.updated(None, bank)

    def updated(self, keep: Tensor | None, more: Tensor) -> "Screen":
        """Return a screen of the rows in the mask `keep` (None for all), followed by `more`."""
        old = _untiled(self.codes, self.quantizer.width)
        rows = self.codes.rows
        if keep is not None:
            stays = keep.numpy()[rows]
            new_index = keep.numpy().cumsum() - 1
            old = old[stays]
            rows = new_index[rows[stays]]

        new = np.empty((len(more), self.quantizer.width), np.int8)
        error = self.codes.error
        for block in blocks(len(more), ENCODED_AT_ONCE):
            new[block], errors = self.quantizer.encode(more[block])
            error = float(errors.max(initial=error))
        order = self._by_pivot(new)
        all_codes = np.concatenate([old, new[order]])
        all_rows = np.concatenate([rows, len(rows) + order])
        codes = _tiled(all_codes, all_rows, error, self.quantizer.step)
        fallback = self.fallback.updated(keep, more) if self.fallback else None
        return self._replace(codes=codes, fallback=fallback)

    def search(self, request: Request, k: int) -> Neighbours:
        """Find the exact neighbours. A query that screening would not speed up gets the rows -1."""
        queries = request.queries.contiguous()
        n = len(queries)
        skip = np.full(n, -1) if request.leave_out is None else request.leave_out.numpy().copy()
        codes, errors = self.quantizer.encode(queries)
        share = FALLBACK_SHARE if self.fallback and n >= QUERIES_AT_ONCE else MEASURED_SHARE
        budget = len(request.bank) // share + MEASURED_PER_NEIGHBOUR * k
        inputs = self.codes, _rows(request), queries.numpy(), codes, errors, skip, budget
        order = self._by_pivot(codes) if n > len(self.pivots) else np.arange(n)
        squares = np.empty((n, k))
        found = np.empty((n, k), np.int64)
        _run(lambda block: kernels.search(*inputs, order[block], squares, found), n)

        result = Neighbours(torch.from_numpy(np.sqrt(squares)), torch.from_numpy(found))
        if self.fallback is None:
            return result
        given_up = result.row[:, 0] < 0
        if given_up.any():
            again = self.fallback.search(request.select(given_up), k)
            result.distance[given_up], result.row[given_up] = again
        return result

    def _by_pivot(self, codes: np.ndarray) -> np.ndarray:
        """Return the order that puts codes with the same nearest pivot side by side."""
        sizes = self.pivots.square().sum(dim=1)
        nearest = np.empty(len(codes), np.int64)
        for block in blocks(len(codes), ENCODED_AT_ONCE):
            keys = sizes.addmm(torch.from_numpy(codes[block]).float(), self.pivots.T, alpha=-2)
            nearest[block] = keys.float().numpy().argmin(axis=1)
        return nearest.argsort(kind="stable")


def _run(work: Callable[[slice], None], n: int) -> None:
    """Call `work` on blocks that cover `n` queries, on several threads if there are enough."""
    threads = min(torch.get_num_threads(), n // QUERIES_PER_THREAD)
    if threads < 2:
        work(slice(None))
        return
    even_share = math.ceil(n / threads / QUERIES_AT_ONCE) * QUERIES_AT_ONCE
    run_blocks(work, blocks(n, min(2 * QUERY_BLOCK, even_share)), threads)


def _untiled(codes: Codes, width: int) -> np.ndarray:
    """Return the int8 codes `(rows, width)` that `_tiled` was given."""
    words = codes.tiles.view(np.uint32).transpose(0, 2, 1, 3).copy()
    return (words.view(np.uint8).reshape(-1, width)[: len(codes.rows)] - BYTE_OFFSET).view(np.int8)


def _tiled(codes: np.ndarray, rows: np.ndarray, error: float, step: float) -> Codes:
    """Lay out the int8 `codes` of these bank `rows` in tiles, as `products` describes them."""
    n, width = codes.shape
    padded = np.zeros((n + -n % TILE, width), np.uint8)
    padded[:n] = codes.view(np.uint8) + BYTE_OFFSET  # which wraps around
    norms = np.full(len(padded), PADDING_NORM, np.int32)
    norms[:n] = np.einsum("ij,ij->i", codes, codes, dtype=np.int32)
    words = padded.view(np.uint32).reshape(-1, TILE, width // WORD).transpose(0, 2, 1)
    return Codes(words.copy()[..., None].view(np.uint8), norms, rows, error, step)


def _rows(request: Request) -> Rows:
    """Return the bank's full rows in a form that Numba takes."""
    bank = request.bank
    labels = np.zeros(len(bank), np.int64) if request.labels is None else request.labels.numpy()
    if bank.dtype == torch.float32:
        return Rows(bank.numpy(), np.empty((0, 0), np.uint16), np.empty(0, np.float32), labels)
    bits = bank.view(torch.int16).numpy().view(np.uint16)
    return Rows(np.empty((0, 0), np.float32), bits, _values(bank.dtype), labels)


@cache
def _values(dtype: torch.dtype) -> np.ndarray:
    """Return the float32 value of each bit pattern of a 16-bit float, which Numba lacks."""
    bits = torch.from_numpy(np.arange(2**16, dtype=np.uint16).view(np.int16))
    return bits.view(dtype).float().numpy()
