"""64-bit hashes of byte strings."""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.simd import item


@kernel
def fnv1a(data: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """FNV-1a of each string data[offsets[i]:offsets[i + 1]], as int64: slow, but any reader can repeat it."""
    for row in range(len(out)):
        value = np.int64(-0x340D631B7BDDDCDB)
        for at in range(item(offsets, row), item(offsets, row + 1)):
            value = (value ^ np.int64(item(data, at))) * 0x100000001B3
        out[row] = value
