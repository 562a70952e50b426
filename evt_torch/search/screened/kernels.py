"""The screened search itself.

A row's *key* is its squared code distance to the query, less a constant of the query.
"""

from typing import Any, NamedTuple

import numpy as np

from .compiling import kernel, leaf, prefetch
from .products import BYTE_OFFSET, QUERIES_AT_ONCE, TILE, lowest_keys, tile_keys

PADDING_NORM = 2**30  # keeps the rows that fill up the last tile out of every search
HIGHEST_KEY = 2**29  # between the keys of all real rows and those of the padding
PROJECTION_ERROR = 1e-5  # relative; the length of the rest is the root of a float64 difference
QUERY_BLOCK = 64
# Keys are kept where that costs less than computing some of them again: if they fit in the cache,
# and k x the code's length is large.
MOST_KEPT_TILES = 2048
KEPT_FROM_BYTES = 1024
PREFETCHED = 64  # columns of a row; the processor fetches the rest by itself
FLOATS_PER_LINE = 16
PROMISING_ROWS = 8  # neighbours to expect in a good tile


class Codes(NamedTuple):
    """A bank's codes in `tiles`, their squared `norms`, `rows` and largest rounding `error`."""

    tiles: np.ndarray
    norms: np.ndarray
    rows: np.ndarray
    error: float
    step: float


class Rows(NamedTuple):
    """Float32 `full` rows; or the bits of `half` ones, with the `values` of all bit patterns."""

    full: np.ndarray
    half: np.ndarray
    values: np.ndarray
    labels: np.ndarray


@kernel
def search(
    bank: Codes,
    rows: Rows,
    queries: np.ndarray,
    codes: np.ndarray,
    errors: np.ndarray,
    leave_out: np.ndarray,
    budget: int,
    turns: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `squares` and `found` `(queries, k)` at the positions `turns`.

    A query that would measure more than `budget` rows is given up, and gets -1.
    """
    n = min(QUERY_BLOCK, len(turns))
    k = found.shape[1]
    tiles = len(bank.tiles)
    keeps_keys = tiles <= MOST_KEPT_TILES and k * codes.shape[1] >= KEPT_FROM_BYTES
    lowest = np.empty((n, tiles), np.int32)
    best = np.empty(k + 1, np.int32)
    lanes = np.empty(TILE, np.intp)
    keys = np.empty((n, tiles if keeps_keys else 1, TILE), np.int32)
    for start in range(0, len(turns), QUERY_BLOCK):
        block = turns[start : start + QUERY_BLOCK]
        _scan(bank, codes[block], lowest, keys)
        for at, i in enumerate(block):
            point = queries[i].astype(np.float64)
            code = codes[i : i + 1]
            wanted = k + (leave_out[i] >= 0)
            seed = _kth_key(bank, code, lowest[at], keys[at], best[:wanted])
            query = point, code, errors[i], leave_out[i], seed, budget, lanes
            if not _refine(bank, rows, query, lowest[at], keys[at], squares[i], found[i]):
                found[i] = -1


@leaf
def _scan(bank: Codes, codes: np.ndarray, lowest: np.ndarray, keys: np.ndarray) -> None:
    """Fill `lowest` with each query's lowest key in each tile.

    The tiles are the outer loop, so that each stays in the cache while all queries pass.
    """
    tiles = bank.tiles
    norms = bank.norms
    grouped = len(codes) - len(codes) % QUERIES_AT_ONCE
    for tile in range(len(tiles)):
        slot = min(tile, keys.shape[1] - 1)
        for first in range(0, grouped, QUERIES_AT_ONCE):
            group = lowest_keys(tiles, norms, tile, codes, first, keys, slot)
            for i in range(QUERIES_AT_ONCE):
                lowest[first + i, tile] = group[i]
        for i in range(grouped, len(codes)):
            tile_keys(tiles, norms, tile, codes, i, keys[i, slot])
            least = keys[i, slot, 0]
            for lane in range(TILE):
                least = min(least, keys[i, slot, lane])
            lowest[i, tile] = least


@leaf
def _slot_of(bank: Codes, tile: int, code: np.ndarray, kept: np.ndarray) -> int:
    """Return where a query's `kept` keys have this tile's. With one slot, compute them first."""
    if len(kept) > 1:
        return tile
    tile_keys(bank.tiles, bank.norms, tile, code, 0, kept[0])
    return 0


@leaf
def _refine(
    bank: Codes,
    rows: Rows,
    query: Any,
    lowest: np.ndarray,
    kept: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
) -> bool:
    """Fill `squares` and `found` with one query's neighbours. Return False if over its budget.

    The first round measures the rows with keys up to `seed`, which are the likeliest neighbours.
    The second measures all others whose keys are within `limit`, and so could still be nearer.
    """
    point, code, error, leave_out, seed, budget, lanes = query
    square = 0.0
    constant = 0  # turns a key into a squared distance between codes
    for j in range(len(point)):
        square += point[j] ** 2
    for j in range(code.shape[1]):
        constant += code[0, j] * (code[0, j] + 2 * BYTE_OFFSET)
    length = np.sqrt(square)
    squares[:], found[:] = np.inf, -1

    limit = HIGHEST_KEY
    for is_first in (True, False):
        above, up_to = (-HIGHEST_KEY, seed) if is_first else (seed, HIGHEST_KEY)
        for tile in range(len(lowest)):
            if lowest[tile] > min(up_to, limit):
                continue
            keys = kept[_slot_of(bank, tile, code, kept)]
            # List the tile's rows that belong to this round, with no branch to mispredict.
            count = 0
            top = min(up_to, limit)
            for lane in range(TILE):
                lanes[count] = lane
                count += (above < keys[lane]) & (keys[lane] <= top)
            prefetched = count if len(rows.full) else 0
            for lane in lanes[:prefetched]:
                for column in range(0, min(len(point), PREFETCHED), FLOATS_PER_LINE):
                    prefetch(rows.full, bank.rows[tile * TILE + lane], column)
            for lane in lanes[:count]:
                if keys[lane] > limit:
                    continue
                row = bank.rows[tile * TILE + lane]
                if row == leave_out:
                    continue
                budget -= 1
                if budget < 0:
                    return False
                square = _squared_distance(point, rows, row)
                if square <= squares[-1]:
                    _insert(square, row, rows.labels, squares, found)
                    # The highest key that a row within the k-th distance can have.
                    radius = np.sqrt(squares[-1])
                    radius += PROJECTION_ERROR * (2 * length + radius)
                    steps = radius / bank.step + error + bank.error
                    limit = int(min(steps * steps - constant + 1, HIGHEST_KEY))
    return True


@leaf
def _kth_key(
    bank: Codes, code: np.ndarray, lowest: np.ndarray, kept: np.ndarray, best: np.ndarray
) -> int:
    """Return the k-th lowest key, for k = `len(best)`. The most promising tiles go first."""
    promising = best[: len(best) // PROMISING_ROWS + 1]
    promising[:] = HIGHEST_KEY
    _keep_lowest(promising, lowest)
    if len(best) == 1:
        return int(best[0])
    bound = promising[0]
    best[:] = HIGHEST_KEY
    for is_first in (True, False):
        for tile in range(len(lowest)):
            if lowest[tile] < best[0] and (lowest[tile] <= bound) == is_first:
                _keep_lowest(best, kept[_slot_of(bank, tile, code, kept)])
    return int(best[0])


@leaf
def _keep_lowest(best: np.ndarray, values: np.ndarray) -> None:
    """Keep the lowest of `values` in `best`, which is a heap with its highest value first."""
    for value in values:
        if value < best[0]:
            at = 0
            while 2 * at + 1 < len(best):
                left = 2 * at + 1
                right = min(2 * at + 2, len(best) - 1)
                child = right if best[right] > best[left] else left
                if best[child] <= value:
                    break
                best[at], at = best[child], child
            best[at] = value


@leaf
def _insert(
    square: float, row: int, labels: np.ndarray, squares: np.ndarray, found: np.ndarray
) -> None:
    """Insert a row into the sorted results: by distance, then by label, then by row."""
    at = len(found)
    while at > 0 and (
        square < squares[at - 1]
        or (
            square == squares[at - 1]
            and (labels[row], row) < (labels[found[at - 1]], found[at - 1])
        )
    ):
        if at < len(found):
            squares[at], found[at] = squares[at - 1], found[at - 1]
        at -= 1
    if at < len(found):
        squares[at], found[at] = square, row


@leaf
def _squared_distance(point: np.ndarray, rows: Rows, row: int) -> float:
    """Return the squared distance from `point` to a bank row, in float64."""
    total = 0.0
    if len(rows.half):
        for j in range(len(point)):
            total += (point[j] - rows.values[rows.half[row, j]]) ** 2
    else:
        for j in range(len(point)):
            total += (point[j] - rows.full[row, j]) ** 2
    return total
