"""How each kind of processor multiplies bytes and adds them up, in LLVM's vector types.

A *word* is four bytes of one code. A vector holds one word of each of several rows, whose bytes are
unsigned. It is multiplied by one word of a query in every lane, whose bytes are signed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

I32 = ir.IntType(32)


class Instructions(NamedTuple):
    """One way to multiply codes, and how much of the work fits into the processor's registers.

    Attributes:
        products: Emits the sums of the products of `words` vectors of rows and of a query, and
            adds them to a total.
        lanes: The rows in a vector.
        vectors, queries: How many of each have registers for their sums.
        bits: Of a code's values.
        cost: Of one byte's product, where that with VNNI is 1.
    """

    products: Callable[[Any, Any, list[Any], list[Any]], Any]
    lanes: int
    words: int
    vectors: int
    queries: int
    bits: int
    cost: float


def _by_vnni(builder: Any, total: Any, rows: list[Any], query: list[Any]) -> Any:
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", total.type, total, *rows, *query)


def _by_avx2(builder: Any, total: Any, rows: list[Any], query: list[Any]) -> Any:
    """Emit three multiplications for 64 products, where widening the bytes first would take four.

    `vpmaddubsw` sums pairs of products in 16 bits. Two such sums of 7-bit codes still fit.
    """
    halves = ir.VectorType(ir.IntType(16), 16)
    pairs = [
        call(builder, "llvm.x86.avx2.pmadd.ub.sw", halves, *_as_bytes(builder, row, word))
        for row, word in zip(rows, query, strict=True)
    ]
    ones = halves([1] * 16)
    widened = call(builder, "llvm.x86.avx2.pmadd.wd", total.type, builder.add(*pairs), ones)
    return builder.add(total, widened)


def _by_dotprod(builder: Any, total: Any, rows: list[Any], query: list[Any]) -> Any:
    """Emit ARM's `sdot`. It takes both factors as signed, which 7-bit rows do not mind."""
    name = "llvm.aarch64.neon.sdot.v4i32.v16i8"
    return call(builder, name, total.type, total, *_as_bytes(builder, *rows, *query))


def _by_halves(builder: Any, total: Any, rows: list[Any], query: list[Any]) -> Any:
    """Emit plain arithmetic in 16 bits, which hold the sum of four products of 7-bit codes."""
    lanes = total.type.count
    halves = ir.VectorType(ir.IntType(16), 2 * lanes)
    eight = halves([8] * 2 * lanes)
    sums = halves(None)
    for row, word in zip(rows, query, strict=True):
        high = builder.bitcast(row, halves), builder.bitcast(word, halves)
        low = builder.shl(high[0], eight), builder.shl(high[1], eight)
        for unsigned, signed in low, high:
            product = builder.mul(builder.lshr(unsigned, eight), builder.ashr(signed, eight))
            sums = builder.add(sums, product)
    for start in 0, 1:
        every_other = total.type(list(range(start, 2 * lanes, 2)))
        picked = builder.shuffle_vector(sums, sums, every_other)
        total = builder.add(total, builder.sext(picked, total.type))
    return total


VNNI = Instructions(_by_vnni, lanes=16, words=1, vectors=2, queries=8, bits=8, cost=1)
AVX2 = Instructions(_by_avx2, lanes=8, words=2, vectors=2, queries=4, bits=7, cost=2)
DOTPROD = Instructions(_by_dotprod, lanes=4, words=1, vectors=4, queries=4, bits=7, cost=2)
PLAIN = Instructions(_by_halves, lanes=4, words=2, vectors=2, queries=4, bits=7, cost=5)


def choose_instructions(processor: str, features: str) -> Instructions:
    """Return the fastest way for a processor, by the name and the features that LLVM gives it."""
    has = set(features.split(","))
    if "+avx512vnni" in has:
        return VNNI
    if "+avx2" in has:
        return AVX2
    is_apples = processor.startswith("apple-m")  # for which LLVM may list no features
    return DOTPROD if "+dotprod" in has or is_apples else PLAIN


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's intrinsics."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _as_bytes(builder: Any, *vectors: Any) -> list[Any]:
    return [builder.bitcast(x, ir.VectorType(ir.IntType(8), 4 * x.type.count)) for x in vectors]
