"""MinHash sketches of sets. Two sets have the same least value in a bin with a chance of their Jaccard similarity.

Each member is hashed once, to one bin and a value. The bins that a small set leaves empty then each take a hash of
all its members. That is the fast similarity sketch of Dahlgaard, Knudsen and Thorup, with its later rounds as vectors.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Sets
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.hashes import mixed
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, store
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.shuffles import gather
from fastidx.kernels.cpu.runtime.simd import LANES, convert, minimum, splat

_EMPTY, _HALF, _STIR = np.uint32(0xFFFFFFFF), np.uint64(32), np.uint32(0x9E3779B1)


class Hashes(NamedTuple):
    """The functions of a sketch. Band b holds the bins b, b + bands, and so on."""

    seed: np.uint64
    multipliers: np.ndarray  # (bins,) uint32, odd; the bins are a multiple of 32
    bands: int
    band_bins: int


class Work(NamedTuple):
    """One thread's working arrays."""

    least: np.ndarray  # (bins + 16,) uint32
    empty: np.ndarray  # (bins + 16,) int32, all below `bins`
    values: np.ndarray  # (the largest set,) uint32
    lanes: np.ndarray  # (16,) uint32


@kernel
def sketch_sets(
    sets: Sets, groups: np.ndarray, hashes: Hashes, work: Work, first: int, labels: np.ndarray, marks: np.ndarray
) -> None:
    """Fill the places from `first` on. Sets of different groups get different labels.

    labels: (bands, all sets) uint32, a hash of the bins of each band.
    marks: (all sets, some bins) uint8, the last byte of each of the first bins.
    """
    bins = len(hashes.multipliers)
    for row in range(len(sets.sizes)):
        members, size = pointer(item(sets.addresses, row), np.int32), np.int64(item(sets.sizes, row))
        for at in range(0, bins, LANES):
            store(work.least, at, splat(_EMPTY))
        for at in range(size):
            value = mixed(mixed(np.uint64(item(members, at)) + hashes.seed))
            place = (value >> _HALF) * np.uint64(bins) >> _HALF
            work.least[place] = min(work.least[place], np.uint32(value))
            work.values[np.uint64(at)] = value
        _fill_empty(hashes, work, size)
        for at in range(0, marks.shape[1], LANES):
            store(marks, (first + row) * marks.shape[1] + at, convert(load(work.least, at), np.uint8))
        for band in range(0, hashes.bands, LANES):
            label = splat(np.uint32(mixed(np.uint64(item(groups, row)))))
            for turn in range(hashes.band_bins):
                label = (label + load(work.least, turn * hashes.bands + band)) * _STIR
                label ^= label >> 15
            store(work.lanes, 0, label)
            for lane in range(min(LANES, hashes.bands - band)):
                labels[band + lane, first + row] = item(work.lanes, lane)


@inline
def _fill_empty(hashes: Hashes, work: Work, size: int) -> None:
    count = 0
    for at in range(0, len(hashes.multipliers), LANES):
        empty = bits(load(work.least, at) == _EMPTY)
        while empty:
            work.empty[np.uint64(count)] = at + lowest_bit(empty)
            count, empty = count + 1, empty & (empty - 1)
    for first in range(0, count, LANES):
        multipliers, least = gather(hashes.multipliers, load(work.empty, first)), splat(_EMPTY)
        for at in range(size):
            least = minimum(multipliers * item(work.values, at), least)
        store(work.lanes, 0, least)
        for lane in range(min(LANES, count - first)):
            work.least[np.uint32(item(work.empty, first + lane))] = item(work.lanes, lane)
