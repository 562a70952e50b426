"""Numba's options for the kernels, and a prefetch instruction that it lacks."""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which vectorises them; infinities keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def kernel(function: F, **options: Any) -> F:
    """Compile without the GIL, for plain threads: Numba's own would not survive a fork."""
    try:
        return njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no folder for the cache can be written
        return njit(**_OPTIONS, **options)(function)


def leaf(function: F) -> F:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays."""
    return kernel(function, _nrt=False)


@intrinsic
def prefetch(_: Any, rows: Any, row: Any, column: Any) -> Any:
    """Start to load `rows[row, column]` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        """Emit the prefetch instruction."""
        array = context.make_array(rows)(context, builder, values[0])
        place = cgutils.get_item_pointer(context, builder, rows, array, values[1:])
        word = ir.IntType(32)
        byte = builder.bitcast(place, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [byte.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", fnty=kind)
        builder.call(hint, [byte, word(0), word(2), word(1)])  # to read, into L2, as data

    return types.void(rows, types.intp, types.intp), generate
