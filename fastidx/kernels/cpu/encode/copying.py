"""Gathers rows from wherever they are mapped."""

import numpy as np

from fastidx.arrays import Ragged
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, load_left, pointer, prefetch, store, store_first
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE
from fastidx.kernels.cpu.runtime.simd import LANES


@kernel
def copy_rows(addresses: np.ndarray, out: np.ndarray) -> None:
    """out (n, row bytes) uint8 = the bytes at each address."""
    count, size = out.shape
    for row in range(count):
        source = pointer(item(addresses, row), np.uint8)
        coming = pointer(item(addresses, min(row + 1 + 1024 // size, count - 1)), np.uint8)
        whole = size & -CACHE_LINE
        for at in range(0, whole, CACHE_LINE):
            prefetch(coming, at)
            store(out, row * size + at, load(source, at, CACHE_LINE))
        store_first(out, row * size + whole, load_first(source, whole, size - whole, CACHE_LINE), size - whole)


@kernel
def copy_stretches(items: np.ndarray, starts: np.ndarray, out: Ragged) -> None:
    """Fill each row of `out` with the items from its start on."""
    for row in range(len(starts)):
        first, count = item(out.offsets, row), item(out.offsets, row + 1) - item(out.offsets, row)
        for at in range(0, count, LANES):
            store_first(out.items, first + at, load_left(items, item(starts, row) + at, count - at), count - at)
