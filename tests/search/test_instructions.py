"""Each processor's product: run against NumPy where it can be, and else read as assembly."""

import ctypes
import re

import numpy as np
import pytest
from llvmlite import binding, ir

from evt_torch.search.screened import instructions
from evt_torch.search.screened.instructions import AVX2, DOTPROD, I32, PLAIN, VNNI
from evt_torch.search.screened.products import TILE, emit_keys, store_keys

FEATURES = binding.get_host_cpu_features().flatten()


def by_definition(builder, total, rows, query):
    """What the manuals say that `vpdpbusd` and `sdot` do, lane by lane."""
    n = total.type.count
    for row, word in zip(rows, query, strict=True):
        for byte in range(4):
            up, down = total.type([24 - 8 * byte] * n), total.type([24] * n)
            factors = (
                builder.lshr(builder.shl(row, up), down),
                builder.ashr(builder.shl(word, up), down),
            )
            total = builder.add(total, builder.mul(*factors))
    return total


def compiled(way, triple, processor, features=""):
    """A module with the function `keys(tile, norms, codes, words, out)`, and its machine."""
    pointer = I32.as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, pointer, pointer, ir.IntType(64), pointer])
    function = ir.Function(ir.Module(), kind, "keys")
    builder = ir.IRBuilder(function.append_basic_block())
    for number, keys in enumerate(emit_keys(builder, way, *function.args[:4], way.queries)):
        store_keys(builder, keys, builder.gep(function.args[4], [I32(TILE * number)]))
    builder.ret_void()
    function.module.triple = triple

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this LLVM cannot compile for {triple}")
    if not hasattr(binding, "create_pass_builder"):
        pytest.skip("needs llvmlite 0.44")
    machine = target.create_target_machine(processor, features, opt=3)
    module = binding.parse_assembly(str(function.module))
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(module, passes)
    return module, machine


@pytest.mark.parametrize(
    ("way", "needs"),
    [(PLAIN, ""), (AVX2, "+avx2"), (VNNI, "+avx512vnni"), (DOTPROD, "+dotprod")],
    ids=["plain", "AVX2", "VNNI", "dotprod"],
)
def test_the_keys_are_exact_also_for_the_largest_codes(way, needs):
    if needs not in FEATURES:  # the layout of the loops can still be run
        way = way._replace(products=by_definition)
    host = binding.get_process_triple(), binding.get_host_cpu_name(), FEATURES
    engine = binding.create_mcjit_compiler(*compiled(way, *host))
    engine.finalize_object()
    keys = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(engine.get_function_address("keys"))

    rng, offset, width = np.random.default_rng(0), 2 ** (way.bits - 1), 72
    rows = rng.integers(1, 2 * offset, (TILE, width))
    codes = rng.integers(1 - offset, offset, (way.queries, width), dtype=np.int8)
    rows[0], codes[0], codes[1] = 2 * offset - 1, offset - 1, 1 - offset
    norms = rng.integers(9999, size=TILE, dtype=np.int32)
    tile = rows.reshape(TILE, -1, 4).transpose(1, 0, 2).astype(np.uint8, order="C")
    found = np.empty((way.queries, TILE), np.int32)
    keys(tile.ctypes.data, norms.ctypes.data, codes.ctypes.data, width // 4, found.ctypes.data)
    np.testing.assert_array_equal(found, norms - 2 * codes.astype(int) @ rows.T)


@pytest.mark.parametrize(
    ("triple", "processor", "features", "instruction", "count"),
    [
        ("x86_64-linux-gnu", "haswell", "+avx2,-avx512vnni", "vpmaddubsw", 32),
        ("x86_64-linux-gnu", "cascadelake", "+avx2,+avx512vnni", "vpdpbusd", 16),
        ("aarch64-linux-gnu", "neoverse-n1", "+neon,+dotprod", "sdot", 32),
        ("arm64-apple-macosx", "apple-m1", "", "sdot", 32),
        ("aarch64-linux-gnu", "cortex-a72", "+neon", "mla|mul", 128),
    ],
)
def test_each_processor_gets_its_instruction(triple, processor, features, instruction, count):
    way = instructions.choose_instructions(processor, features)
    module, machine = compiled(way, triple, processor, features)
    found = re.findall(rf"^\s+(?:{instruction})\b", machine.emit_assembly(module), re.M)
    assert len(found) >= count  # one for each sum, in each of the loops
