"""The two steps of k-means on sketches."""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.compiler import kernel
from fastidx.kernels.cpu.layouts import BLOCK_ROWS, Blocks, Sketches
from fastidx.kernels.cpu.score import STRIPE_ROWS, Queries, score_four, stripe_blocks
from fastidx.kernels.cpu.simd import LANES, bits, convert, fma, item, load, lowest_bit, store

_BATCH = 64  # rows that meet one stripe of centres while both are in the first-level cache


def nearest_centres(centres: Blocks, rows: Queries) -> np.ndarray:
    """(n,) int64: the number of each row's nearest centre, the first among equals."""
    count = len(rows.words)
    labels = np.zeros(count, np.int64)
    _assign(centres, rows, np.full(count, np.inf, np.float32), np.empty((4, STRIPE_ROWS), np.float32), labels)
    return labels


@kernel
def _assign(centres: Blocks, rows: Queries, best: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> None:
    count, words = rows.words.shape
    blocks, stripe = len(centres.scales) // BLOCK_ROWS, stripe_blocks(words)
    for batch in range(0, count, _BATCH):
        for first in range(0, blocks, stripe):
            stop = min(first + stripe, blocks)
            for row in range(batch, min(batch + _BATCH, count), 4):
                four = (row, min(row + 1, count - 1), min(row + 2, count - 1), min(row + 3, count - 1))
                least = score_four(centres, first, stop, rows, four, scores, (np.int64(0), np.int64(0)))
                for turn in range(min(4, count - row)):
                    if least[turn] < item(best, row + turn):
                        best[row + turn] = least[turn]
                        label = 0
                        for block in range(stop - first - 1, -1, -1):
                            equal = bits(load(scores, turn * STRIPE_ROWS + block * BLOCK_ROWS) == least[turn])
                            label = block * BLOCK_ROWS + lowest_bit(equal) if equal else label
                        labels[row + turn] = first * BLOCK_ROWS + label


@kernel
def add_to_centres(rows: Sketches, labels: np.ndarray, sums: np.ndarray) -> None:
    """sums (centres, width) += the rows of each label."""
    count, width = rows.codes.shape
    for row in range(count):
        for column in range(0, width, LANES):
            at = item(labels, row) * width + column
            codes = convert(load(rows.codes, row * width + column), np.float32)
            store(sums, at, fma(codes, item(rows.scales, row), load(sums, at)))
