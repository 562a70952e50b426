"""The integer product of a tile of codes with a few queries.

A tile is uint8 `(words, TILE, 4)`: four bytes of each row side by side, so that one instruction
multiplies them by four bytes of a query and adds them up. Numba's loops would not find that form.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .instructions import I32, Instructions, call, choose_instructions

TILE = 32  # rows
WORD = 4  # bytes

_, _PROCESSOR, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
INSTRUCTIONS = choose_instructions(_PROCESSOR, _FEATURES)
QUERIES_AT_ONCE = INSTRUCTIONS.queries
BYTES_AT_ONCE = WORD * INSTRUCTIONS.words  # a code's length is a multiple of this
BYTE_OFFSET = 2 ** (INSTRUCTIONS.bits - 1)  # makes the bank's codes unsigned
LARGEST_BYTE = BYTE_OFFSET - 1


@intrinsic
def tile_keys(_: Any, tiles: Any, norms: Any, tile: Any, codes: Any, query: Any, out: Any) -> Any:
    """Write norm - 2 x product, for one query and each row of the tile, to `out` `(TILE,)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        *inputs, target = _structures(context, builder, signature, values)
        (keys,) = emit_keys(builder, INSTRUCTIONS, *_operands(builder, *inputs), queries=1)
        store_keys(builder, keys, target.data)

    return types.void(tiles, norms, types.intp, codes, types.intp, out), generate


@intrinsic
def lowest_keys(
    _: Any, tiles: Any, norms: Any, tile: Any, codes: Any, query: Any, out: Any, slot: Any
) -> Any:
    """Return the lowest of `tile_keys` for each of `QUERIES_AT_ONCE` queries from `query` on.

    All keys go to `out` `(queries, slots, TILE)`, at this `slot`.
    """
    result = types.UniTuple(types.int32, QUERIES_AT_ONCE)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the product, the stores of all keys, and each query's minimum."""
        *inputs, target, place = _structures(context, builder, signature, values)
        operands = _operands(builder, *inputs)
        first = inputs[-1]
        slots = builder.extract_value(target.shape, 1)
        lowest = []
        for number, keys in enumerate(emit_keys(builder, INSTRUCTIONS, *operands, QUERIES_AT_ONCE)):
            at = builder.add(builder.mul(builder.add(first, first.type(number)), slots), place)
            store_keys(builder, keys, builder.gep(target.data, [builder.mul(at, at.type(TILE))]))
            lowest.append(_lowest(builder, keys))
        return context.make_tuple(builder, result, lowest)

    return result(tiles, norms, types.intp, codes, types.intp, out, types.intp), generate


def emit_keys(
    builder: Any,
    instructions: Instructions,
    tile: Any,
    norms: Any,
    codes: Any,
    words: Any,
    queries: int,
) -> list[list[Any]]:
    """Emit the product of one tile, and return each query's keys as a list of vectors.

    `tile`, its `norms` and the queries' `codes` point to 32-bit values. Each code has `words`.
    """
    vector = ir.VectorType(I32, instructions.lanes)
    index = words.type

    def word_of(number: int, word: Any) -> Any:
        """Return one word of a query in every lane."""
        at = builder.add(builder.mul(index(number), words), word)
        value = builder.load(builder.gep(codes, [at]), align=1)
        first = builder.insert_element(vector(None), value, I32(0))
        return builder.shuffle_vector(first, first, vector(None))

    def vector_at(pointer: Any, at: Any) -> Any:
        return builder.load(
            builder.bitcast(builder.gep(pointer, [at]), vector.as_pointer()), align=4
        )

    def rows_at(start: int, word: Any) -> Any:
        return vector_at(tile, builder.add(builder.mul(word, index(TILE)), index(start)))

    # One loop for each group of rows, since the sums of all would not fit into the registers.
    keys: list[list[Any]] = [[] for _ in range(queries)]
    group_size = instructions.vectors * instructions.lanes
    for group in range(0, TILE, group_size):
        starts = range(group, group + group_size, instructions.lanes)
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in starts] for _ in keys]
        step = index(instructions.words)
        with cgutils.for_range_slice(builder, index(0), words, step) as (first_word, _):
            these = [builder.add(first_word, index(x)) for x in range(instructions.words)]
            rows = [[rows_at(start, word) for word in these] for start in starts]
            for number, totals in enumerate(sums):
                query = [word_of(number, word) for word in these]
                for total, row in zip(totals, rows, strict=True):
                    added = instructions.products(builder, builder.load(total), row, query)
                    builder.store(added, total)
        for own_keys, totals in zip(keys, sums, strict=True):
            for start, total in zip(starts, totals, strict=True):
                product = builder.load(total)
                doubled = builder.add(product, product)
                own_keys.append(builder.sub(vector_at(norms, index(start)), doubled))
    return keys


def store_keys(builder: Any, keys: list[Any], target: Any) -> None:
    """Emit the stores of one query's `keys`, side by side from `target` on."""
    vectors = builder.bitcast(target, keys[0].type.as_pointer())
    for number, vector in enumerate(keys):
        builder.store(vector, builder.gep(vectors, [I32(number)]), align=4)


def _lowest(builder: Any, keys: list[Any]) -> Any:
    kind = keys[0].type
    by_lane = reduce(lambda a, b: call(builder, f"llvm.smin.v{kind.count}i32", kind, a, b), keys)
    return call(builder, f"llvm.vector.reduce.smin.v{kind.count}i32", I32, by_lane)


def _operands(
    builder: Any, tiles: Any, norms: Any, tile: Any, codes: Any, query: Any
) -> tuple[Any, Any, Any, Any]:
    """Return the pointers that `emit_keys` takes, and the number of words."""
    words = builder.extract_value(tiles.shape, 1)
    first_row = builder.mul(tile, tile.type(TILE))

    def from_word(array: Any, at: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, I32.as_pointer()), [at])

    own_tile = from_word(tiles, builder.mul(first_row, words))
    return own_tile, from_word(norms, first_row), from_word(codes, builder.mul(query, words)), words


def _structures(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return an intrinsic's arguments, with each array as a structure that has its `data`."""
    return [
        context.make_array(kind)(context, builder, value)
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args, values, strict=True)
    ]
