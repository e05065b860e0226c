"""The unit of a bucket join. Each product of two sketches is made once, and serves both rows.

A *meeting* is (start, split, stop) in a list of members. Where split equals start, all its rows meet each other.
Otherwise those before the split meet those from it on.
"""

from typing import Any

import numpy as np

from fastidx.arrays import BLOCK_ROWS
from fastidx.kernels.cpu.join.records import Tile
from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.search.score import score_four, score_one

RUN = 64  # scores that are tested at once: a bit of an int64 for each


@inline
def stop_of_askers(start: int, split: int, stop: int) -> int:
    """The rows before this one have partners before `stop`."""
    return stop - 1 if split == start else split


@inline
def score_partners(tile: Tile, row: int, askers_stop: int, first: int, stop: int) -> int:
    """Score some rows from `row` on against the tile's rows from `first`, which starts a block. Returns how many."""
    taken, nothing_ahead = min(4, askers_stop - row), (tile.blocks.codes, np.int64(0), np.int64(0), np.int64(0))
    blocks = first >> 4, (stop + BLOCK_ROWS - 1) >> 4
    if taken > 2:
        four = row, row + 1, row + 2, row + taken - 1
        score_four(tile.blocks, blocks[0], blocks[1], tile.queries, four, tile.scores, nothing_ahead)
        return taken
    score_one(tile.blocks, blocks[0], blocks[1], tile.queries, row, tile.scores, nothing_ahead)
    return 1


@inline
def bits_between(at: int, start: int, stop: int) -> Any:
    """Which of the RUN rows from `at` on lie in [start, stop), where `at` is below `stop`."""
    if start - at >= RUN:
        return 0
    return (-1 << max(start - at, 0)) & np.int64(np.uint64(-1) >> np.uint64(max(at + RUN - stop, 0)))
