"""Compiles the search kernels for a CPU that may not be this one, and prints their assembly. Nothing is run.

Usage: python cross_compile.py TRIPLE CPU FEATURES
"""

# ruff: noqa: E402
import os
import sys

triple, cpu, features = sys.argv[1:]
os.environ["NUMBA_CPU_NAME"] = "generic"

import llvmlite.binding as llvm
import numba
from numba.core import caching, codegen

from fastidx.kernels.cpu.runtime import compiler, target

compiler.KernelCache = lambda function: caching.NullCache()  # no kernel may use this machine's cache
target.FEATURES = frozenset(features.replace("+", "").split(","))
target.AVX512, target.AVX2, target.ARM = (name in target.FEATURES for name in ("avx512bw", "avx2", "neon"))
target.HAS_BYTE_DOT = "vnni" in features
target.PANEL = 64 if target.AVX512 else 16

import numpy as np

from fastidx.arrays import Blocks, Nearest, Runs, Sketches, Tree
from fastidx.kernels.cpu.encode import centroids, matmul
from fastidx.kernels.cpu.graph import hop, neighbours
from fastidx.kernels.cpu.join import records
from fastidx.kernels.cpu.runtime import loads
from fastidx.kernels.cpu.search import rerank, scan, screen, tree
from fastidx.kernels.cpu.search.score import Queries


def array(dtype, rank=1):
    return np.empty((0,) * rank, dtype)


blocks = Blocks(array("u1"), array("f4"), array("f4"), array("f4"), array("u4"))
queries, floats, numbers = Queries(array("i4", 2), array("i4"), *[array("f4")] * 4), array("f4", 2), array("i8")
bit_queries = queries._replace(words=array("u4", 2))
runs, nearest = Runs(numbers, numbers), Nearest.empty(1, 1)
nodes = Tree(blocks, np.array([0, 1]), 1, 1)
spill, descent = centroids._Spill(array("u1", 2), array("f4"), array("i4")), tree.new_descent(nodes, 1, 1, 1)


@compiler.kernel
def one_hop(sketches, tables, out):
    loads.store(out, 0, hop.hop(out.ctypes.data, 64, tables, hop.prepare(sketches, 0, 0.5, tables))[1])


kernels = [
    (scan.scan_ranges, (array("i8", 2), array("i8", 2), numbers, queries, scan.new_candidates(1, 1, 1), floats)),
    (scan.scan_ranges, (array("i8", 2), array("i8", 2), numbers, bit_queries, scan.new_candidates(1, 1, 1), floats)),
    (centroids._assign, (nodes, 0, queries, spill, descent, array("i8", 2))),
    (one_hop, (Sketches.empty(1, 64), hop.Tables.empty(64), array("f4"))),
    (matmul.multiply, (floats, array("f4", 3), floats)),
    (
        rerank.rerank_listed,
        (
            floats,
            0,
            array("i8", 2),
            numbers,
            runs,
            array("u1"),
            rerank.CompiledMetric(0, True),
            array("i8", 2),
            nearest,
        ),
    ),
    (screen.screen, (floats, array("f4"), numbers, array("f4", 3), array("f4"), floats, array("i8", 2), numbers)),
    (
        neighbours.link_meetings,
        (
            floats,
            array("u4"),
            array("u4"),
            array("i8", 2),
            records.Tile.empty(16, 0),
            neighbours.Copies.empty(8),
            array("i8", 2),
            array("i4"),
        ),
    ),
]
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2)
# Numba is stopped short of making code for this machine, which may not have the instructions.
codegen.CPUCodeLibrary._finalize_final_module = lambda library: setattr(library, "_finalized", True)
codegen.JITCodeLibrary.get_pointer_to_function = lambda library, name: 0
numba.core.cpu.CPUContext.get_executable = lambda *arguments: [].append  # any distinct built-in will do
for kernel, arguments in kernels if target.ARM else kernels[1:5]:  # on x86, those that choose instructions
    kernel.compile(tuple(map(numba.typeof, arguments)))
    *_, compiled = kernel.overloads.values()
    with numba.core.compiler_lock.global_compiler_lock:
        compiled.library.finalize()
        module = llvm.parse_assembly(compiled.library.get_llvm_str())
    module.triple, module.data_layout = triple, str(machine.target_data)
    print(machine.emit_assembly(module))
