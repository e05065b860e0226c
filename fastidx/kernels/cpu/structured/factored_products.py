"""Inner products of CP and tensor-train tensors from their factors, in float64, one row to a lane.

Every sum runs in one fixed order with explicit fused multiply-adds. A product therefore depends on neither its lane
nor on zero padding of the ranks, and ⟨x, x⟩ comes out the same whether x is a query or a row.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.shuffles import load_columns, store_square
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    convert,
    fma,
    item,
    load,
    load_first,
    prefetch,
    reinterpret,
    splat,
    store,
)


class Layout(NamedTuple):
    """Where the modes lie in a flattened tensor. A CP factor counts as a core of left rank 1."""

    modes: np.ndarray  # (order, 4) int64: start, left rank, size, right rank
    train: bool


class Workspace(NamedTuple):
    """float64 arrays of shape (1, values, LANES): one type with the tiles, so that helpers compile once."""

    state: np.ndarray  # (left tensor's rank, right tensor's rank): the product over the modes so far
    following: np.ndarray  # the same after the current mode
    partial: np.ndarray  # half a step


@kernel
def interleave(
    words: np.ndarray, doubles: bool, numbers: np.ndarray, start: int, square: np.ndarray, tiles: np.ndarray
) -> None:
    """tiles[t, start + j, lane] = value j of row numbers[t, lane]. `square` is room for (LANES, LANES) float32.

    `words` is the rows viewed as float32: `doubles` are transposed as their two halves, and then joined again.
    """
    length = words.shape[1]
    for tile in range(len(numbers)):
        first = tile * tiles.shape[1] + start
        for word in range(0, length, LANES):
            for lane in range(LANES):
                at = item(numbers, tile * LANES + lane) * length + word
                prefetch(words, at + 2 * LANES)
                store(square, lane * LANES, load_first(words, at, length - word))
            store_square(square, 0, LANES, load_columns(square, 0, LANES))
            for column in range(0, min(LANES, length - word), 1 + doubles):
                if doubles:
                    joined = _bits(square, column + 1) << 32 | _bits(square, column)
                    store(tiles, (first + (word + column) // 2) * LANES, reinterpret(joined, np.float64))
                else:
                    store(tiles, (first + word + column) * LANES, convert(load(square, column * LANES), np.float64))


@inline
def _bits(square: np.ndarray, column: int) -> Any:
    return convert(reinterpret(load(square, column * LANES), np.uint32), np.int64)


@kernel
def contract(
    left: np.ndarray,
    left_layout: Layout,
    tiles: np.ndarray,
    tile_layout: Layout,
    jobs: np.ndarray,
    work: Workspace,
    out: np.ndarray,
) -> None:
    """out[j] (LANES,) = the products of left[jobs[j, 0]] with the rows of tiles[jobs[j, 1]].

    `left` is (queries, values), each shared by all lanes, or (tiles, values, LANES) like `tiles`.
    """
    state, following, partial = work
    zero, one = np.int64(0), np.int64(1)  # as literals, each would compile `_multiply` again
    for job in range(len(jobs)):
        for entry in range(left_layout.modes[0, 3] * tile_layout.modes[0, 3]):
            store(state, entry * LANES, splat(1.0))
        entries = 0
        for mode in range(len(left_layout.modes)):
            left_at, left_in, size, left_out = _mode(left_layout, mode, jobs[job, 0] * left.shape[1])
            tile_at, tile_in, size, tile_out = _mode(tile_layout, mode, jobs[job, 1] * tiles.shape[1])
            entries = left_out * tile_out
            if left_layout.train and tile_layout.train:
                _multiply(state, (zero, tile_in, one), tiles, tile_at, (left_in, tile_in, size * tile_out), partial)
                _multiply(
                    left, (left_at, one, left_out), partial, zero, (left_out, left_in * size, tile_out), following
                )
            else:
                for entry in range(entries):
                    store(following, entry * LANES, splat(0.0))
                for slab in range(left_in * tile_in):  # at most one side is a train, with more than one slab
                    left_slab = left_at + (slab * size * left_out if left_layout.train else 0)
                    tile_slab = tile_at + (slab * size * tile_out if tile_layout.train else 0)
                    _multiply(left, (left_slab, one, left_out), tiles, tile_slab, (left_out, size, tile_out), partial)
                    for i in range(left_out):
                        for j in range(tile_out):
                            before = (slab if left_layout.train else i) * (tile_in if tile_layout.train else tile_out)
                            before += slab if tile_layout.train else j
                            at = (i * tile_out + j) * LANES
                            store(
                                following, at, fma(load(state, before * LANES), load(partial, at), load(following, at))
                            )
            state, following = following, state
        total = splat(0.0)
        for entry in range(entries):
            total += load(state, entry * LANES)
        store(out, job * LANES, total)


@inline
def _mode(layout: Layout, mode: int, first: int) -> tuple[int, int, int, int]:
    return first + layout.modes[mode, 0], layout.modes[mode, 1], layout.modes[mode, 2], layout.modes[mode, 3]


@inline
def _operand(memory: np.ndarray, index: int) -> Any:
    if memory.ndim == 2:
        return splat(item(memory, index))
    return load(memory, index * LANES)


@inline
def _four_sums(
    left: np.ndarray, left_at: tuple[int, int, int], last: int, right: np.ndarray, right_at: tuple[int, int], depth: int
) -> tuple:
    """Σ_k left[start + i·across + k·down] right[start + k·down] for i = 0 to 3, repeating i = `last` past it."""
    at, across, down = left_at
    second, third, fourth = min(1, last) * across, min(2, last) * across, last * across
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    for step in range(depth):
        shared = load(right, (right_at[0] + step * right_at[1]) * LANES)
        sum0 = fma(_operand(left, at), shared, sum0)
        sum1 = fma(_operand(left, at + second), shared, sum1)
        sum2 = fma(_operand(left, at + third), shared, sum2)
        sum3 = fma(_operand(left, at + fourth), shared, sum3)
        at += down
    return sum0, sum1, sum2, sum3


@subroutine
def _multiply(
    left: np.ndarray,
    left_at: tuple[int, int, int],
    right: np.ndarray,
    right_start: int,
    sizes: tuple[int, int, int],
    out: np.ndarray,
) -> None:
    """out (rows, columns) = left (rows, depth) times right (depth, columns); `left_at` is its start and strides."""
    rows, depth, columns = sizes
    start, across, down = left_at
    for row in range(0, rows, 4):
        last = min(4, rows - row) - 1
        for column in range(columns):
            sums = _four_sums(
                left, (start + row * across, across, down), last, right, (right_start + column, columns), depth
            )
            at = row * columns + column
            store(out, at * LANES, sums[0])
            store(out, (at + min(1, last) * columns) * LANES, sums[1])
            store(out, (at + min(2, last) * columns) * LANES, sums[2])
            store(out, (at + last * columns) * LANES, sums[3])
