"""A checksum for each page of a file: the sum of its 32-bit words, each times an odd number of its own.

Any change to one word changes the sum. It runs at the speed of memory, where a call of a library for each page would
hold the GIL.
"""

from __future__ import annotations

import numpy as np

from fastidx._util.scrambling import scrambled
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.simd import LANES, convert, item, lane_sum, load, pointer, prefetch, splat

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
