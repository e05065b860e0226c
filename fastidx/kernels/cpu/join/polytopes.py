"""Cross-polytope labels of records.

One rotation serves several hashes, each on coordinates of its own. Nothing is scaled, so every sum is a whole number
that float32 holds exactly, and every machine of a cluster gets the same labels.
"""

import numpy as np

from fastidx.arrays import CODE_BIAS
from fastidx.kernels.cpu.join.records import TERMS, prefetch_record
from fastidx.kernels.cpu.lsh.hadamard import hadamard_round
from fastidx.kernels.cpu.lsh.hash_rules import nearest_vertex
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.simd import LANES, convert, reinterpret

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

    signs is (1 + rotations, length), where the first round is shared, and work is (2, length).
    """
    stride, length, one = records.shape[1], signs.shape[1], np.float32(1)
    words, shared, rotated = stride - TERMS, work[0], work[1]
    for row in range(len(members)):
        prefetch_record(records, np.int64(item(members, min(row + 8, len(members) - 1))))
        for word in range(0, words, LANES // 4):
            codes = reinterpret(load(records, np.int64(item(members, row)) * stride + word, 4), np.uint8)
            store(shared, 4 * word, convert(convert(codes, np.int32) - CODE_BIAS, np.float32))
        hadamard_round(shared, 4 * words, signs[0], one, shared)
        label, rotation, at = item(labels, row), 0, length
        for _ in range(hashes):
            if at == length:
                rotation, at = rotation + 1, 0
                hadamard_round(shared, length, signs[rotation], one, rotated)
            label = (label + np.uint64(nearest_vertex(rotated, at, dimension)[0])) * _MIXER
            at += dimension
        labels[row] = label * _MIXER
