"""The screened search itself.

A row's *key* is its squared code distance to the query, less a constant of the query.
"""

from typing import Any, NamedTuple

import numpy as np

from .compiling import kernel, leaf, prefetch
from .products import QUERIES_AT_ONCE, TILE, lowest_keys, tile_keys

BYTE_OFFSET = 128  # makes the bank's codes unsigned, as the product wants them
PADDING_NORM = 2**30
HIGHEST_KEY = 2**29  # between the keys of all real rows and those of the padding
PROJECTION_ERROR = 1e-5  # relative; the length of the rest is the root of a float64 difference
QUERY_BLOCK = 64
PREFETCHED = 64  # columns of a row; the processor fetches the rest by itself
FLOATS_PER_LINE = 16
PROMISING_ROWS = 8  # neighbours to expect in a good tile
MEASURED_SHARE = 12  # past one row in this many, the plain product is faster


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
    turns: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill `squares` and `found` `(queries, k)` at the positions `turns`; -1 where given up."""
    lowest = np.empty((min(QUERY_BLOCK, len(turns)), len(bank.tiles)), np.int32)
    keys, best = np.empty(TILE, np.int32), np.empty(found.shape[1] + 1, np.int32)
    for start in range(0, len(turns), QUERY_BLOCK):
        block = turns[start : start + QUERY_BLOCK]
        _scan(bank, codes[block], lowest, keys)
        for at, i in enumerate(block):
            point, code = queries[i].astype(np.float64), codes[i : i + 1]
            wanted = best[: found.shape[1] + (leave_out[i] >= 0)]
            seed = _kth_key(bank, code, lowest[at], keys, wanted)
            query = point, code, errors[i], leave_out[i], seed
            if not _refine(bank, rows, query, lowest[at], keys, squares[i], found[i]):
                found[i] = -1


@leaf
def _scan(bank: Codes, codes: np.ndarray, lowest: np.ndarray, keys: np.ndarray) -> None:
    """Each query's lowest key in each tile. A tile stays in the cache while all queries pass."""
    tiles, norms = bank.tiles, bank.norms
    grouped = len(codes) - len(codes) % QUERIES_AT_ONCE
    for tile in range(len(tiles)):
        for first in range(0, grouped, QUERIES_AT_ONCE):
            group = lowest_keys(tiles, norms, tile, codes, first)
            for i in range(QUERIES_AT_ONCE):
                lowest[first + i, tile] = group[i]
        for i in range(grouped, len(codes)):
            tile_keys(tiles, norms, tile, codes, i, keys)
            least = keys[0]
            for lane in range(TILE):
                least = min(least, keys[lane])
            lowest[i, tile] = least


@leaf
def _refine(
    bank: Codes,
    rows: Rows,
    query: Any,
    lowest: np.ndarray,
    keys: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
) -> bool:
    """Measure the exactly the rows with keys up to `seed`, then all that could still be nearer."""
    point, code, error, leave_out, seed = query
    tiles, norms, square, constant = bank.tiles, bank.norms, 0.0, 0
    for j in range(len(point)):
        square += point[j] ** 2
    for j in range(code.shape[1]):
        constant += code[0, j] * (code[0, j] + 2 * BYTE_OFFSET)
    length = np.sqrt(square)
    budget = len(rows.labels) // MEASURED_SHARE + 2 * len(found)
    squares[:], found[:] = np.inf, -1

    limit = HIGHEST_KEY
    for is_first in (True, False):
        above, up_to = (-HIGHEST_KEY, seed) if is_first else (seed, HIGHEST_KEY)
        for tile in range(len(tiles)):
            if lowest[tile] > min(up_to, limit):
                continue
            tile_keys(tiles, norms, tile, code, 0, keys)
            for lane in range(TILE):
                if above < keys[lane] <= min(up_to, limit) and len(rows.full):
                    for column in range(0, min(len(point), PREFETCHED), FLOATS_PER_LINE):
                        prefetch(rows.full, bank.rows[tile * TILE + lane], column)
            for lane in range(TILE):
                if not above < keys[lane] <= min(up_to, limit):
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
                    radius = np.sqrt(squares[-1])
                    radius += PROJECTION_ERROR * (2 * length + radius)
                    steps = radius / bank.step + error + bank.error
                    limit = int(min(steps * steps - constant + 1, HIGHEST_KEY))
    return True


@leaf
def _kth_key(
    bank: Codes, code: np.ndarray, lowest: np.ndarray, keys: np.ndarray, best: np.ndarray
) -> int:
    """The k-th lowest key, for k = `len(best)`. The most promising tiles go first."""
    promising = best[: len(best) // PROMISING_ROWS + 1]
    promising[:] = HIGHEST_KEY
    _keep_lowest(promising, lowest)
    if len(best) == 1:
        return int(best[0])
    bound = promising[-1]
    best[:] = HIGHEST_KEY
    for is_first in (True, False):
        for tile in range(len(lowest)):
            if lowest[tile] < best[-1] and (lowest[tile] <= bound) == is_first:
                tile_keys(bank.tiles, bank.norms, tile, code, 0, keys)
                _keep_lowest(best, keys)
    return int(best[-1])


@leaf
def _keep_lowest(best: np.ndarray, values: np.ndarray) -> None:
    for value in values:
        at = len(best) - 1
        if value < best[at]:
            while at > 0 and best[at - 1] > value:
                best[at] = best[at - 1]
                at -= 1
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
    total = 0.0
    if len(rows.half):
        for j in range(len(point)):
            total += (point[j] - rows.values[rows.half[row, j]]) ** 2
    else:
        for j in range(len(point)):
            total += (point[j] - rows.full[row, j]) ** 2
    return total
