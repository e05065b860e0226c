"""Chooses each row's edges from its nearest rows, and from the rows that have it among theirs.

A candidate has a *detour* through each nearer one that is also nearer to it than the row is. Those with the fewest
detours become edges, as in Ootomo and others, "CAGRA: Highly Parallel Graph Construction and Approximate Nearest
Neighbor Search for GPUs". Unlike Vamana's rule, no choice waits for the one before, so all of it is vector code.
"""

import numpy as np

from fastidx.kernels.cpu.graph.neighbours import NO_ROW, distance_of, offer
from fastidx.kernels.cpu.join.records import Tile, load_tile
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, prefetch, store
from fastidx.kernels.cpu.runtime.masks import select
from fastidx.kernels.cpu.runtime.simd import LANES, lane_numbers, splat
from fastidx.kernels.cpu.search.score import TILE_ROWS, score_four

_RANK_BITS = 8  # of a candidate's place, below its count of detours


@kernel
def offer_back(lists: np.ndarray, first: int, worst: np.ndarray, owned: tuple[int, int], back: np.ndarray) -> None:
    """Offer row first + i to the `back` lists of the `owned` rows in lists[i], unless it is in their own lists.

    `worst` has the distance of the last entry of every row's own list.
    """
    entries = lists.size
    for at in range(entries):
        coming = item(lists, min(at + LANES, entries - 1)) & NO_ROW
        prefetch(worst, coming)
        entry = item(lists, at)
        other = entry & NO_ROW
        if owned[0] <= other < owned[1] and distance_of(entry) > item(worst, other):
            offer(back, other - owned[0], entry ^ other | first + at // lists.shape[1])


@kernel
def choose_edges(
    records: np.ndarray, candidates: np.ndarray, distances: np.ndarray, tile: Tile, keys: np.ndarray, out: np.ndarray
) -> None:
    """Fill each row of `out` with the places of its best candidates, or -1 where it has too few.

    Candidates are uint32 places in `records`, nearest first, and a missing one's distance is infinite.
    """
    most, nothing_ahead = candidates.shape[1], (tile.blocks.codes, np.int64(0), np.int64(0), np.int64(0))
    for row in range(len(out)):
        count = 0
        for at in range(most):
            count += item(distances, row * most + at) < np.inf
        load_tile(records, candidates[row, :count], tile)
        for at in range(0, most, LANES):
            store(keys, at, select(lane_numbers() < count - at, lane_numbers() + at, 1 << 30))
        for first in range(0, count - 1, 4):
            four = first, first + 1, first + 2, first + 3
            score_four(tile.blocks, first >> 4, (count + 15) >> 4, tile.queries, four, tile.scores, nothing_ahead)
            for at in range(first & -LANES, count, LANES):
                counted, own = load(keys, at), load(distances, row * most + at)
                for turn in range(4):
                    between = load(tile.scores, turn * TILE_ROWS + at - (first & -LANES))
                    is_nearer = between + item(tile.sketches.norms, first + turn) < own
                    is_detour = is_nearer & (lane_numbers() > first + turn - at)
                    counted = select(is_detour, counted + (1 << _RANK_BITS), counted)
                store(keys, at, counted)
        _take_least(keys, count, out[row])


@inline
def _take_least(keys: np.ndarray, count: int, out: np.ndarray) -> None:
    """out = the places of the least keys, which all differ, in order. A key's rank is the number of lesser ones."""
    for slot in range(len(out)):
        out[slot] = -1
    ranks = keys[len(keys) // 2 :]
    for at in range(0, count, LANES):
        own, lesser = load(keys, at), splat(np.int32(0))
        for other in range(count):
            lesser = select(own > item(keys, other), lesser + 1, lesser)
        store(ranks, at, lesser)
    places = keys[: len(keys) // 2]
    for place in range(count):
        places[np.uint64(item(ranks, place))] = place
    for slot in range(min(count, len(out))):
        out[slot] = item(places, slot)
