"""Exact neighbours from inexact candidates.

‖a‖² + ‖b‖² - 2a·b cancels in float32, so a backend only proposes candidates. Their distances are
measured directly, and a bound on the rounding error shows that no other row can be nearer. The
few queries for which it cannot are searched again, with more candidates and at last in float64.
"""

import torch
from torch import Tensor

from .._support import (
    blocks,
    has_values,
    is_any,
    is_exporting,
    is_one_graph,
    joined,
    row_blocks,
    split,
    upcast,
)
from . import torch_backend
from .backends import Backend, choose_backend
from .request import Neighbours, Proposer, Request, computed_bound
from .screens import search_screened

# These set the speed and the memory of a search. None of them changes its result.
SPARE_CANDIDATES = 7  # beyond k, so that the error bound seldom calls for a second round
NEIGHBOURS_PER_SPARE = 16  # and one more for this many, as far neighbours lie closer together
RETRY_GROWTH = 4
MOST_ROUGH_CANDIDATES = 2048  # beyond this, a float64 product is cheaper than measuring them all
CANDIDATES_AT_ONCE = 2**21


def nearest(request: Request, k: int, backend: Backend = "auto") -> Neighbours:
    """Find the `k` rows of the bank that are nearest to each query."""
    bank = request.bank
    needed = k + (request.leave_out is not None)
    if not 1 <= k <= needed <= len(bank):
        raise ValueError(f"k={k} but the bank has {len(bank)} samples; lower k or add samples")
    if is_exporting():
        return _nearest_for_export(request, k, min(candidate_count(request, k), len(bank)))
    if is_one_graph():
        return _nearest_when_compiled(request, k, backend)
    if not has_values(bank):
        backend = "torch"

    def plain(request: Request, k: int) -> Neighbours:
        propose = choose_backend(backend, bank.device)
        count = candidate_count(request, k)
        if propose is torch_backend.propose and torch_backend.input_rounding(bank.device):
            count *= RETRY_GROWTH  # more rows lie within its wider error
        return _search(request, k, propose, count)

    may_screen = backend == "auto" and len(request.queries) > 0
    found = search_screened(request, k, plain) if may_screen else None
    if found is None:
        return plain(request, k)
    unanswered = found.row[:, 0] < 0
    if unanswered.any():
        found.distance[unanswered], found.row[unanswered] = plain(request.select(unanswered), k)
    return found


def candidate_count(request: Request, k: int) -> int:
    """Return how many rows a backend should propose for `k` neighbours."""
    return k + (request.leave_out is not None) + SPARE_CANDIDATES + k // NEIGHBOURS_PER_SPARE


def _search(request: Request, k: int, propose: Proposer, count: int) -> Neighbours:
    count = min(count, len(request.bank))
    parts = [
        _search_block(request.select(block), k, propose, count)
        for block in blocks(len(request.queries), CANDIDATES_AT_ONCE // count)
    ]
    return Neighbours(*map(joined, zip(*parts, strict=True)))


def _search_block(request: Request, k: int, propose: Proposer, count: int) -> Neighbours:
    """Measure `count` proposed rows for each query, and search again where they may not do."""
    queries = request.queries
    bank = request.bank
    if count == len(bank) or len(queries) == 0:
        every_row = torch.arange(count, device=bank.device).expand(len(queries), count)
        return _measure(request, every_row, k)

    squared, rows, rounding = propose(request, count)
    may_lack_rows = propose is not torch_backend.propose
    found = _measure(request, rows.clamp(min=0) if may_lack_rows else rows, k)
    radius = found.distance[:, -1]
    # If every row in the radius would beat the worst candidate, the backend did propose them all.
    uncertain = ~(computed_bound(queries, radius, squared.dtype, rounding) < squared.amax(dim=1))
    if request.leave_out is not None:
        uncertain &= radius > 0  # only the distances are wanted, and none is below 0
    if may_lack_rows:
        uncertain |= (rows < 0).any(dim=1)
    if is_any(uncertain):
        # On most GPUs, many more candidates cost less than a float64 product.
        if not (rounding and RETRY_GROWTH * count <= MOST_ROUGH_CANDIDATES):
            propose = torch_backend.propose_precisely
        again = _search(request.select(uncertain), k, propose, RETRY_GROWTH * count)
        found.distance[uncertain], found.row[uncertain] = again
    return found


def _measure(request: Request, rows: Tensor, k: int) -> Neighbours:
    """Return the nearest `k` of each query's candidate `rows`, by direct differences."""
    rows = rows.sort(dim=1).values
    if request.labels is not None:
        rows = rows.gather(1, request.labels[rows].argsort(dim=1, stable=True))
    distance = distances(request.queries, request.bank, rows)
    if request.leave_out is not None:
        distance.masked_fill_(rows == request.leave_out[:, None], torch.inf)
    skipped = request.skipped(rows)
    if skipped is not None:
        distance.masked_fill_(skipped, torch.inf)
    distance, order = distance.sort(dim=1, stable=True)
    return Neighbours(distance[:, :k], rows.gather(1, order[:, :k]))


def distances(queries: Tensor, bank: Tensor, rows: Tensor) -> Tensor:
    """Return the float64 distance from each query to its own bank `rows` `(queries, count)`."""
    count = rows.shape[1]
    width = bank.shape[1]
    by_query = row_blocks(len(rows), count * width, bank.device)
    by_place = row_blocks(count, width, bank.device)

    def measure(some_rows: Tensor, some_queries: Tensor) -> Tensor:
        lengths = []
        for part in split(some_rows, by_place, dim=1):
            gaps = upcast(torch.embedding(bank, part)).sub_(some_queries)
            lengths.append(torch.linalg.vector_norm(gaps, dim=2))
        return joined(lengths, dim=1)

    query_blocks = split(upcast(queries)[:, None], by_query)
    return joined(list(map(measure, split(rows, by_query), query_blocks)))


def _nearest_when_compiled(request: Request, k: int, backend: Backend) -> Neighbours:
    """Search within one compiled graph.

    On a CPU the usual search is one operation of that graph. A GPU would have to wait for its
    check, so there it is `nearest_in_one_round`.
    """
    if not request.bank.is_cpu:
        return nearest_in_one_round(request, k)
    tensors = request.queries, request.bank, request.labels
    return Neighbours(*torch.ops.evt_torch.nearest(*tensors, request.reused, k, backend))


def nearest_in_one_round(request: Request, k: int) -> Neighbours:
    """Search with no second round, and so with more candidates in the first.

    The result is exact unless all of them lie within the product's rounding of the k-th nearest.
    """
    count = min(RETRY_GROWTH * candidate_count(request, k), len(request.bank))
    _, rows = torch_backend.smallest(request, count, torch.float32)
    return _measure(request, rows, k)


def _search_operation(
    queries: Tensor, bank: Tensor, labels: Tensor | None, reused: bool, k: int, backend: Backend
) -> tuple[Tensor, Tensor]:
    distance, row = nearest(Request(queries, bank, labels, reused=reused), k, backend)
    return distance.contiguous(), row.contiguous()


def _shapes_of_search(
    queries: Tensor, _bank: Tensor, _labels: Tensor | None, _reused: bool, k: int, _backend: str
) -> tuple[Tensor, Tensor]:
    shape = queries.shape[0], k
    return queries.new_empty(shape, dtype=torch.float64), queries.new_empty(shape, dtype=torch.long)


_operations = torch.library.Library("evt_torch", "FRAGMENT")
_operations.define(
    "nearest(Tensor queries, Tensor bank, Tensor? labels, bool reused, int k, str backend)"
    " -> (Tensor, Tensor)"
)
_operations.impl("nearest", _search_operation, "CPU")
_operations.impl("nearest", _shapes_of_search, "Meta")


def _nearest_for_export(request: Request, k: int, count: int) -> Neighbours:
    """Search as one graph with no branch, for export.

    There is no second round for uncertain queries, so the `count` candidates come from one product
    in the widest type that the graph may use.
    """
    queries = upcast(request.queries)
    bank = upcast(request.bank)
    apparent = torch.nn.functional.linear(-2 * queries, bank, (bank * bank).sum(dim=1))
    rows = apparent.topk(count, largest=False).indices
    gaps = upcast(request.bank[rows]) - queries[:, None]
    distance = (gaps * gaps).sum(dim=2).sqrt()
    # topk is not stable, so ties are broken by counting the candidates that come before each.
    before = rows[:, None, :] < rows[:, :, None]
    keys = [distance] if request.labels is None else [request.labels[rows], distance]
    for key in keys:
        other = key[:, None, :]
        own = key[:, :, None]
        before = (other < own) | ((other == own) & before)
    order = torch.where(before, 1.0, 0.0).sum(dim=2).topk(k, largest=False).indices
    return Neighbours(distance.gather(1, order), rows.gather(1, order))
