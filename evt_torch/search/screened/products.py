"""The integer product of a tile of codes with a few queries, in LLVM's vector types.

A tile is uint8 `(fours, TILE, 4)`: four bytes of each row side by side, so that one instruction
multiplies them by four bytes of a query and adds them up. Numba's loops would not find that form.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

LANES = 16  # 32-bit sums in a vector of 512 bits
TILE = 2 * LANES
HAS_VNNI = "+avx512vnni" in cpu_target.target_context.codegen().magic_tuple()[2]
QUERIES_AT_ONCE = 8 if HAS_VNNI else 4  # as many as have registers for their sums

_I32 = ir.IntType(32)
_SUMS = ir.VectorType(_I32, LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)
_WIDENED = ir.VectorType(_I32, 2 * LANES)


@intrinsic
def tile_keys(_: Any, tiles: Any, norms: Any, tile: Any, codes: Any, query: Any, out: Any) -> Any:
    """Write norm - 2 x product, for one query and each row of the tile, to `out` `(TILE,)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        *inputs, target = _pointers(context, builder, signature, values)
        for half, keys in enumerate(_keys(context, builder, inputs, queries=1)[0]):
            builder.store(keys, _vector_at(builder, target.data, half), align=4)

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
        *inputs, target, place = _pointers(context, builder, signature, values)
        keys = _keys(context, builder, inputs, queries=QUERIES_AT_ONCE)
        first = inputs[-1]
        slots = builder.extract_value(target.shape, 1)
        for number, halves in enumerate(keys):
            at = builder.add(builder.mul(builder.add(first, first.type(number)), slots), place)
            for half, vector in enumerate(halves):
                index = builder.add(builder.add(at, at), at.type(half))
                builder.store(vector, _vector_at(builder, target.data, index), align=4)
        lowest = []
        for halves in keys:
            by_lane = _call(builder, "llvm.smin.v16i32", _SUMS, *halves)
            lowest.append(_call(builder, "llvm.vector.reduce.smin.v16i32", _I32, by_lane))
        return context.make_tuple(builder, result, lowest)

    return result(tiles, norms, types.intp, codes, types.intp, out, types.intp), generate


def _keys(context: Any, builder: Any, inputs: list[Any], queries: int) -> list[list[Any]]:
    """Emit the product of one tile. Return each query's vector of keys for each half of it."""
    tiles, norms, tile, codes, query = inputs
    add_products = _add_by_vnni if HAS_VNNI else _add_by_halves
    fours = builder.extract_value(tiles.shape, 1)
    words = builder.bitcast(codes.data, _I32.as_pointer())
    sums = [
        [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(2)] for _ in range(queries)
    ]

    def load(array: Any, pair: Any, half: int) -> Any:
        index = builder.add(builder.add(pair, pair), pair.type(half))
        return builder.load(_vector_at(builder, array.data, index), align=4)

    with cgutils.for_range(builder, fours) as loop:
        at = builder.add(builder.mul(tile, fours), loop.index)
        rows = [load(tiles, at, half) for half in range(2)]
        for number, totals in enumerate(sums):
            start = builder.mul(builder.add(query, query.type(number)), fours)
            word = builder.load(builder.gep(words, [builder.add(start, loop.index)]), align=1)
            first = builder.insert_element(_SUMS(None), word, _I32(0))
            spread = builder.shuffle_vector(first, first, _SUMS(None))
            for total, row in zip(totals, rows, strict=True):
                builder.store(add_products(builder, builder.load(total), row, spread), total)

    def keys_of(total: Any, half: int) -> Any:
        row_norms = load(norms, tile, half)
        doubled = builder.shl(builder.load(total), _SUMS([1] * LANES))
        return builder.sub(row_norms, doubled)

    return [[keys_of(total, half) for half, total in enumerate(totals)] for totals in sums]


def _add_by_vnni(builder: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    """Emit one instruction that multiplies bytes, and adds each four products to `total`."""
    return _call(builder, "llvm.x86.avx512.vpdpbusd.512", _SUMS, total, unsigned, signed)


def _add_by_halves(builder: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    """Emit what `_add_by_vnni` does, for any processor.

    The low and the high bytes are widened to 16 bits, multiplied, and added in pairs.
    """
    eight = _HALVES([8] * 2 * LANES)
    unsigned, signed = (builder.bitcast(x, _HALVES) for x in (unsigned, signed))
    low = builder.shl(unsigned, eight), builder.shl(signed, eight)
    for a, b in low, (unsigned, signed):
        factors = builder.lshr(a, eight), builder.ashr(b, eight)
        products = builder.mul(*(builder.sext(x, _WIDENED) for x in factors))
        picks = (_SUMS(list(range(start, 2 * LANES, 2))) for start in (0, 1))
        pairs = builder.add(*(builder.shuffle_vector(products, products, pick) for pick in picks))
        total = builder.add(total, pairs)
    return total


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return an intrinsic's arguments, with each array as a structure that has its `data`."""
    return [
        context.make_array(kind)(context, builder, value)
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _vector_at(builder: Any, data: Any, index: Any) -> Any:
    index = _I32(index) if isinstance(index, int) else index
    return builder.gep(builder.bitcast(data, _SUMS.as_pointer()), [index])


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
