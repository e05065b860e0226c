"""The scan gets the right instructions, for this CPU and for its kind of row."""

import platform
import re
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.caching import NullCache

from fastidx.kernels.cpu.runtime import compiler, loads, simd
from fastidx.kernels.cpu.runtime.byte_dot import dot_start, dot_step, dot_total


def best_instruction():
    """By the system's own account of the CPU."""
    if platform.machine() == "aarch64":
        hardware = dict(struct.iter_unpack("QQ", Path("/proc/self/auxv").read_bytes()))[16]
        return "sdot" if hardware >> 20 & 1 else "mla"
    flags = Path("/proc/cpuinfo").read_text().split()
    return "vpdpbusd" if {"avx512_vnni", "avx_vnni"} & {*flags} else "vpmaddubsw" if "avx2" in flags else "pmullw"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux describes its CPU in /proc")
def test_byte_products_use_the_best_instruction(monkeypatch):
    monkeypatch.setattr(compiler, "KernelCache", lambda function: NullCache())  # cached code has no assembly to show

    @compiler.kernel
    def products(sums, rows, word):
        loads.store(sums, 0, dot_total(dot_step(loads.load(sums, 0), loads.load(rows, 0, 64), word)))

    products(np.zeros(16, np.int32), np.ones(64, np.uint8), np.int32(1))
    (assembly,) = products.inspect_asm().values()
    assert re.search(rf"\b{best_instruction()}", assembly)


@pytest.mark.parametrize("turn", range(2))
def test_bytes_and_bits_keep_their_own_products_in_any_order_of_compiling(turn):
    def product(word):
        @compiler.kernel
        def products(sums, rows, word, start):
            loads.store(sums, 0, dot_total(dot_step(simd.splat(np.int32(start)), loads.load(rows, 0, 64), word)))

        start = dot_start.py_func(7, 0) if word.dtype == np.int32 else 0
        products(sums := np.empty(16, np.int32), np.full(64, 128 + 5, np.uint8), word, int(start))
        return sums[0]

    assert product(np.int32(7)) == 5 * 7
    assert product(np.uint32(7)) == (5 & 7).bit_count()
