"""Hides the rows that a view of an index leaves out."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, count_bits, select
from fastidx.kernels.cpu.runtime.shuffles import gather
from fastidx.kernels.cpu.runtime.simd import LANES, convert, minimum
from fastidx.kernels.cpu.search.selection import INFINITY


def as_words(mask: np.ndarray) -> np.ndarray:
    """A mask as the bits of int32 words, which stay in a cache where its bytes would not."""
    packed = np.packbits(mask, bitorder="little")
    return np.concatenate([packed, np.zeros(4 - len(packed) % 4, np.uint8)]).view("<i4").astype(np.int32, copy=False)


@kernel
def hide(words: np.ndarray, positions: np.ndarray, biases: np.ndarray, out: np.ndarray) -> None:
    """out = the biases, but infinity where the bit of the slot's position is not set."""
    for slot in range(0, len(biases), LANES):
        places = convert(load(positions, slot), np.int64)
        word = gather(words, minimum(places >> 5, len(words) - 1))
        shown = (word >> convert(places & 31, np.int32)) & 1
        store(out, slot, select(shown != 0, load(biases, slot), INFINITY))


@kernel
def count_shown(biases: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """out[i] = the number of finite biases in slots [bounds[i], bounds[i + 1])."""
    for bucket in range(len(out)):
        start, stop, count = item(bounds, bucket), item(bounds, bucket + 1), 0
        for slot in range(start & -LANES, stop, LANES):
            inside = (-1 << max(start - slot, 0)) & ~(-1 << min(stop - slot, LANES))
            count += count_bits(bits(load(biases, slot) < INFINITY) & inside)
        out[bucket] = count
