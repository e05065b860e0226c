"""Cross-polytope labels of records.

A sketch is rotated at random already, so one round of random signs and a Hadamard transform gives a table a rotation of
its own. That serves several hashes, each on coordinates of its own. Nothing is scaled, so every sum is a whole number
that float32 holds exactly, and every machine of a cluster gets the same labels.
"""

import numpy as np

from fastidx.arrays import CODE_BIAS
from fastidx.kernels.cpu.join.records import TERMS, prefetch_record
from fastidx.kernels.cpu.lsh.hadamard import stages
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, store
from fastidx.kernels.cpu.runtime.shuffles import lane_butterflies
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    absolute,
    convert,
    fma,
    lane_max,
    lane_numbers,
    maximum,
    reinterpret,
    splat,
)

_MIXER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def polytope_labels(
    records: np.ndarray,
    members: np.ndarray,
    signs: np.ndarray,
    hashes: int,
    dimension: int,
    work: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Mix the hashes of each member's record into its uint64 label, whose upper half then names a bucket.

    signs is (rotations, the padded width). If `work` is shorter, the signed codes are folded to its length first.
    """
    stride, length, padded = records.shape[1], len(work), signs.shape[1]
    width, codes = 4 * (stride - TERMS), pointer(np.int64(records.ctypes.data), np.uint8)
    for row in range(len(members)):
        prefetch_record(records, np.int64(item(members, min(row + 8, len(members) - 1))))
        first, label, rotation, used = 4 * stride * np.int64(item(members, row)), item(labels, row), 0, length
        for _ in range(hashes):
            if used == length:
                for at in range(0, length, LANES):
                    sums = splat(np.float32(0))
                    for column in range(at, width, length):
                        values = convert(convert(load(codes, first + column), np.int32) - CODE_BIAS, np.float32)
                        sums = fma(values, load(signs, rotation * padded + column), sums)
                    store(work, at, lane_butterflies(sums))
                stages(work, np.int64(0), length, np.int64(LANES))
                rotation, used = rotation + 1, 0
            label, used = (label + np.uint64(_vertex(work, used, dimension))) * _MIXER, used + dimension
        labels[row] = label * _MIXER


@inline
def _vertex(values: np.ndarray, start: int, dimension: int) -> int:
    """A code for the last largest of some whole numbers, and its sign. It rides below the magnitude, with no branch."""
    best, places = splat(np.int32(0)), lane_numbers() << 1
    for at in range(start, start + dimension, LANES):
        own = load(values, at)
        negative = (reinterpret(own + np.float32(0.5), np.int32) >> 31) & 1
        best, places = maximum(convert(absolute(own), np.int32) << 8 | places | negative, best), places + 2 * LANES
    return lane_max(best) & 255
