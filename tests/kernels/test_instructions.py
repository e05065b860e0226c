"""The scan uses the best instruction for byte products that this CPU has, by the system's own account of it."""

import platform
import re
import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from fastidx.kernels.cpu.runtime import compiler, simd
from fastidx.kernels.cpu.runtime.byte_dot import dot_step, dot_total


def best_instruction():
    if platform.machine() == "aarch64":
        hardware = dict(struct.iter_unpack("QQ", Path("/proc/self/auxv").read_bytes()))[16]
        return "sdot" if hardware >> 20 & 1 else "mla"
    flags = Path("/proc/cpuinfo").read_text().split()
    return "vpdpbusd" if {"avx512_vnni", "avx_vnni"} & {*flags} else "vpmaddubsw" if "avx2" in flags else "pmullw"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux describes its CPU in /proc")
def test_byte_products_use_the_best_instruction():
    @compiler.kernel
    def products(sums, rows, word):
        simd.store(sums, 0, dot_total(dot_step(simd.load(sums, 0), simd.load(rows, 0, 64), word)))

    products(np.zeros(16, np.int32), np.ones(64, np.uint8), np.int32(1))
    (assembly,) = products.inspect_asm().values()
    assert re.search(rf"\b{best_instruction()}", assembly)
