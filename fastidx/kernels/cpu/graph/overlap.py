"""Puts each row into the buckets of several near centroids, so that the buckets overlap."""

import numpy as np

from fastidx.kernels.cpu.join.records import Tile, load_tile
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import select
from fastidx.kernels.cpu.runtime.simd import LANES, lane_numbers
from fastidx.kernels.cpu.search.ordering import Ordering, order_least
from fastidx.kernels.cpu.search.score import TILE_ROWS, score_four
from fastidx.kernels.cpu.search.selection import INFINITY


@kernel
def choose_buckets(
    records: np.ndarray,
    numbers: np.ndarray,
    bounds: np.ndarray,
    centroids: np.ndarray,
    shortlists: np.ndarray,
    tiles: tuple[Tile, Tile],
    room: tuple[np.ndarray, Ordering],
    out: np.ndarray,
) -> None:
    """Fill out[i] with the centroids nearest to record numbers[i]. Rows [bounds[j], bounds[j + 1]) meet shortlist j.

    `room` holds (4, a shortlist's length rounded up to 16) scores.
    """
    (own, listed), (scores, ordering), length = tiles, room, shortlists.shape[1]
    padded, nothing_ahead = scores.shape[1], (listed.blocks.codes, np.int64(0), np.int64(0), np.int64(0))
    for group in range(len(shortlists)):
        load_tile(centroids, shortlists[group], listed)
        for first in range(bounds[group], bounds[group + 1], TILE_ROWS):
            count = min(TILE_ROWS, bounds[group + 1] - first)
            load_tile(records, numbers[first : first + count], own)
            for row in range(0, count, 4):
                for column in range(0, padded, TILE_ROWS):
                    end, four = min(column + TILE_ROWS, padded), (row, row + 1, row + 2, row + 3)
                    score_four(listed.blocks, column >> 4, end >> 4, own.queries, four, own.scores, nothing_ahead)
                    for turn in range(4):
                        for at in range(column, end, LANES):
                            values = load(own.scores, turn * TILE_ROWS + at - column)
                            store(scores, turn * padded + at, select(lane_numbers() < length - at, values, INFINITY))
                for turn in range(min(4, count - row)):
                    found = order_least(scores[turn], padded, out.shape[1], ordering)
                    for rank in range(out.shape[1]):
                        place = item(ordering.order, rank)
                        out[first + row + turn, rank] = np.int32(shortlists[group, place]) if rank < found else -1


@kernel
def list_members(buckets: np.ndarray, first: int, ends: np.ndarray, members: np.ndarray) -> None:
    """Append row first + i to each of buckets[i], of which a negative one is none."""
    for row in range(len(buckets)):
        for turn in range(buckets.shape[1]):
            bucket = buckets[row, turn]
            if bucket >= 0:
                members[ends[bucket]] = first + row
                ends[bucket] += 1
