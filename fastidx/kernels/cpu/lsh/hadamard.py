"""Randomised Walsh-Hadamard transforms: four stages inside each vector, then three to a pass between vectors."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import load, load_first, load_left, prefetch, store, store_first
from fastidx.kernels.cpu.runtime.masks import select
from fastidx.kernels.cpu.runtime.shuffles import gather, lane_butterflies
from fastidx.kernels.cpu.runtime.simd import LANES, convert, splat

_BLOCK = 4096  # values that finish their own stages while they are in the first-level cache
_AHEAD = 2048


@kernel
def transform_dense(
    rows: np.ndarray, signs: np.ndarray, samples: np.ndarray, length: int, work: np.ndarray, out: np.ndarray
) -> None:
    """out (n, tables * size) = the samples (tables, size) of transforms of `length` values, scaled to keep norms.

    signs is (tables, stacks, rounds, width) and work (width,), where width = max(length, 16). A longer transform of
    padded values starts with the shorter one, so zeros past `length` in the signs are all that a short one needs.
    """
    count, dimension = rows.shape
    tables, stacks, rounds, width = signs.shape
    size = samples.shape[1]
    scale, rescale = np.float32(size**-0.5), np.float32(length**-0.5)
    for row in range(count):
        for table in range(tables):
            for stack in range(stacks):
                for turn in range(rounds):
                    source, filled = (work, width) if turn else (rows[row], dimension)
                    hadamard_round(source, filled, signs[table, stack, turn], rescale if turn else scale, work)
                first, taken = table * size + stack * length, min(length, size - stack * length)
                for at in range(0, taken, LANES):
                    left = taken - at
                    values = load(work, at) if taken == length else gather(work, load_first(samples, first + at, left))
                    store_first(out, row * tables * size + first + at, values, left)


@subroutine
def hadamard_round(source: np.ndarray, filled: int, signs: np.ndarray, scale: float, work: np.ndarray) -> None:
    """work = H D source, where only the first `filled` values of the source exist."""
    block = min(_BLOCK, len(work))
    for start in range(0, len(work), block):
        end = max(start, min(start + block, (filled + LANES - 1) & -LANES))
        for at in range(start, end, LANES):
            prefetch(source, at + _AHEAD)
            values = load_left(source, at, filled - at)
            store(work, at, lane_butterflies(values * convert(load(signs, at), np.float32) * scale))
        for at in range(end, start + block, LANES):
            store(work, at, splat(np.float32(0)))
        if end > start:
            stages(work, start, block, np.int64(LANES))
    stages(work, np.int64(0), len(work), block)


@subroutine
def stages(work: np.ndarray, start: np.int64, length: int, step: np.int64 | int) -> None:
    """The butterflies of distance `step` and up, on `length` values."""
    while step < length:
        radix = 8 if 8 * step <= length else 4 if 4 * step <= length else 2
        for group in range(start, start + length, radix * step):
            for at in range(group, group + step, LANES):
                if radix == 8:
                    low, high = _four(work, at, step), _four(work, at + 4 * step, step)
                    _store_butterfly(work, at, 4 * step, low[0], high[0])
                    _store_butterfly(work, at + step, 4 * step, low[1], high[1])
                    _store_butterfly(work, at + 2 * step, 4 * step, low[2], high[2])
                    _store_butterfly(work, at + 3 * step, 4 * step, low[3], high[3])
                elif radix == 4:
                    low_pair, high_pair = _two(work, at, step), _two(work, at + 2 * step, step)
                    _store_butterfly(work, at, 2 * step, low_pair[0], high_pair[0])
                    _store_butterfly(work, at + step, 2 * step, low_pair[1], high_pair[1])
                else:
                    _store_butterfly(work, at, step, load(work, at), load(work, at + step))
        step *= radix


@inline
def _two(work: np.ndarray, at: int, step: int) -> tuple:
    low, high = load(work, at), load(work, at + step)
    return low + high, low - high


@inline
def _four(work: np.ndarray, at: int, step: int) -> tuple:
    low, high = _two(work, at, step), _two(work, at + 2 * step, step)
    return low[0] + high[0], low[1] + high[1], low[0] - high[0], low[1] - high[1]


@inline
def _store_butterfly(work: np.ndarray, at: int, step: int, low: np.ndarray, high: np.ndarray) -> None:
    store(work, at, low + high)
    store(work, at + step, low - high)


@kernel
def transform_sparse(rows: tuple, signs: np.ndarray, samples: np.ndarray, length: int, out: np.ndarray) -> None:
    """One round on CSR rows (indptr, indices, values), from H[i, j] = (-1) ** (the bits that i and j share)."""
    indptr, indices, values = rows
    tables, size = samples.shape
    scale = np.float32(size**-0.5)
    for row in range(len(out)):
        for table in range(tables):
            for stack in range(signs.shape[1]):
                first, taken = table * size + stack * length, min(length, size - stack * length)
                for at in range(0, taken, LANES):
                    sampled = load_first(samples, first + at, taken - at)
                    total = splat(np.float32(0))
                    for entry in range(indptr[row], indptr[row + 1]):
                        value = values[entry] * np.float32(signs[table, stack, 0, indices[entry]])
                        total += select(_odd_parity(sampled & indices[entry]), splat(-value), value)
                    store_first(out, row * tables * size + first + at, total * scale, taken - at)


@inline
def _odd_parity(words: np.ndarray) -> np.ndarray:
    words ^= words << 1
    words ^= words << 2
    words ^= words << 4
    words ^= words << 8
    return (words ^ words << 16) < 0
