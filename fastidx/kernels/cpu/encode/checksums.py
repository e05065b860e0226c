"""Checksums of strings and of pages. That of a page is the sum of its 32-bit words, each times its own odd number.

Any change to one word changes the sum. It runs at the speed of memory, where a call of a library for each page would
hold the GIL.
"""

import numpy as np

from fastidx._util.scrambling import scrambled
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, prefetch
from fastidx.kernels.cpu.runtime.simd import LANES, convert, lane_sum, splat

PAGE_BYTES = 4096
_WORDS = PAGE_BYTES // 4
_MULTIPLIERS = (scrambled(np.arange(_WORDS)) >> np.uint64(32)).astype(np.uint32) | np.uint32(1)


def page_sums(address: int, pages: np.ndarray) -> np.ndarray:
    """uint64, of the pages with these numbers from an address."""
    out = np.empty(len(pages), np.uint64)
    _sum_pages(address, pages, _MULTIPLIERS, out)
    return out


@kernel
def _sum_pages(address: int, pages: np.ndarray, multipliers: np.ndarray, out: np.ndarray) -> None:
    words = pointer(address, np.uint32)
    for turn in range(len(pages)):
        first, coming = item(pages, turn) * _WORDS, item(pages, min(turn + 1, len(pages) - 1)) * _WORDS
        sums = splat(np.uint64(0))
        for at in range(0, _WORDS, LANES):
            prefetch(words, coming + at)
            sums += convert(load(words, first + at), np.uint64) * convert(load(multipliers, at), np.uint64)
        out[turn] = lane_sum(sums)


@kernel
def fnv1a(data: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """FNV-1a of each string data[offsets[i]:offsets[i + 1]], as int64: slow, but any reader can repeat it."""
    for row in range(len(out)):
        value = np.int64(-0x340D631B7BDDDCDB)
        for at in range(item(offsets, row), item(offsets, row + 1)):
            value = (value ^ np.int64(item(data, at))) * 0x100000001B3
        out[row] = value
