"""Exact neighbours from inexact candidates.

‖a‖² + ‖b‖² - 2a·b cancels in float32, so a backend only proposes candidates. Their distances are
measured directly, and a bound on the rounding error shows that no other row can be nearer. The
few queries for which it cannot are searched again, in float64 and with more candidates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._progress import track
from .._tensors import blocks, has_values, row_blocks, widen
from . import torch_backend
from .backends import Backend, choose_backend
from .candidates import Candidates, Proposer

SPARE_CANDIDATES = 7
RETRY_GROWTH = 4
CANDIDATES_AT_ONCE = 2**21
LEAVE_ONE_OUT_BLOCK = 4096


class Neighbours(NamedTuple):
    """Ascending Euclidean distances and their bank rows, both `(queries, k)`."""

    distance: Tensor
    row: Tensor


def nearest(queries: Tensor, bank: Tensor, k: int, backend: Backend = "auto") -> Neighbours:
    """The `k` rows of float32 `bank` nearest to each query. Of equals, the first row wins."""
    return _start(queries, bank, k, None, backend)


def leave_one_out(bank: Tensor, k: int, backend: Backend = "auto") -> Iterator[Tensor]:
    """Distances `(block, k)` from each row to its nearest other rows, a block at a time.

    A row is left out by its index, so its copies remain, at distance 0.
    """
    own = torch.arange(len(bank), device=bank.device)
    for block in track(blocks(len(bank), LEAVE_ONE_OUT_BLOCK), "neighbours"):
        yield _start(bank[block], bank, k, own[block], backend).distance


def _start(
    queries: Tensor, bank: Tensor, k: int, own: Tensor | None, backend: Backend
) -> Neighbours:
    needed = k + (own is not None)
    if not 1 <= k <= needed <= len(bank):
        raise ValueError(f"k={k} but the bank has {len(bank)} rows; lower k or add rows")
    propose = choose_backend(backend if has_values(bank) else "torch", bank.device)
    return _search(queries, bank, k, own, propose, needed + SPARE_CANDIDATES + k // 16)


def _search(
    queries: Tensor, bank: Tensor, k: int, own: Tensor | None, propose: Proposer, count: int
) -> Neighbours:
    count = min(count, len(bank))
    parts = [
        _search_block(queries[block], bank, k, _select(own, block), propose, count)
        for block in blocks(len(queries), CANDIDATES_AT_ONCE // count)
    ]
    return Neighbours(*map(torch.cat, zip(*parts, strict=True)))


def _search_block(
    queries: Tensor, bank: Tensor, k: int, own: Tensor | None, propose: Proposer, count: int
) -> Neighbours:
    if count == len(bank) or len(queries) == 0:
        every_row = torch.arange(count, device=bank.device).expand(len(queries), count)
        return _measure(queries, bank, every_row, k, own)

    candidates = propose(queries, bank, count)
    found = _measure(queries, bank, candidates.row.clamp(min=0), k, own)
    reach = found.distance[:, -1]
    doubtful = ~_is_complete(candidates, queries, reach)
    if own is not None:
        doubtful &= reach > 0  # only the distances are wanted, and none is below 0
    doubtful |= (candidates.row < 0).any(dim=1)
    if has_values(doubtful) and doubtful.any():
        retry = torch_backend.propose_precisely, RETRY_GROWTH * count
        again = _search(queries[doubtful], bank, k, _select(own, doubtful), *retry)
        found.distance[doubtful], found.row[doubtful] = again
    return found


def _measure(queries: Tensor, bank: Tensor, rows: Tensor, k: int, own: Tensor | None) -> Neighbours:
    """The nearest `k` of each query's candidate `rows`, by direct differences."""
    rows = rows.sort(dim=1).values
    queries = widen(queries)
    distance = queries.new_empty(rows.shape)
    count, width = rows.shape[1], bank.shape[1]
    for some in row_blocks(len(queries), count * width, bank.device):
        for part in row_blocks(count, width, bank.device):
            gaps = widen(torch.embedding(bank, rows[some, part])).sub_(queries[some, None])
            distance[some, part] = torch.linalg.vector_norm(gaps, dim=2)
    if own is not None:
        distance.masked_fill_(rows == own[:, None], torch.inf)
    distance, order = distance.sort(dim=1, stable=True)
    return Neighbours(distance[:, :k], rows.gather(1, order[:, :k]))


def _is_complete(candidates: Candidates, queries: Tensor, reach: Tensor) -> Tensor:
    """Whether every row within `reach` of its query has to be among the candidates.

    Such a row b has ‖b‖ ≤ ‖q‖ + reach, which bounds the rounding error of its product. If it
    would beat the worst candidate even with that error, the backend did propose it.
    """
    precision = torch.finfo(candidates.squared.dtype)
    size = (2 * torch.linalg.vector_norm(widen(queries), dim=1) + reach).square()
    error = (queries.shape[1] + 8) * (precision.eps / 2 * size + precision.tiny)
    worst = candidates.squared.amax(dim=1)
    return (reach.square() + error < worst) & (size < precision.max / 2)


def _select(own: Tensor | None, which: slice | Tensor) -> Tensor | None:
    return None if own is None else own[which]
