"""Puts the least of some scores in order, by counting in vectors: no branch depends on how two of them compare."""

from typing import NamedTuple, Self

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, select
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import LANES, lane_max, lane_numbers, minimum, splat
from fastidx.kernels.cpu.runtime.target import AVX512
from fastidx.kernels.cpu.search.selection import INFINITY, LARGEST_SCORE, append, bisect, keep_passing


class Ordering(NamedTuple):
    """Room to order the least of up to `size` scores."""

    scores: np.ndarray  # float32, of those that pass a first bound
    places: np.ndarray  # int32, likewise
    ranks: np.ndarray  # int32, likewise
    order: np.ndarray  # int32: the result

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(aligned_empty((size + 2 * LANES,), np.float32), *aligned_empty((3, size + 2 * LANES), np.int32))


@subroutine
def order_least(scores: np.ndarray, count: int, wanted: int, room: Ordering) -> int:
    """Fill `room.order` with the places of the least `wanted` finite scores, equals in order. Returns how many.

    `count` is a multiple of 16.
    """
    bound, groups = LARGEST_SCORE, (wanted + (wanted >> 1) + LANES - 1) & -LANES
    if 2 * groups <= count:
        bound = min(_ranked_minimum(scores, count, groups, wanted, room.scores), LARGEST_SCORE)
    found = 0
    for at in range(0, count, LANES):
        values = load(scores, at)
        chosen = bits(values <= bound)
        if AVX512 or chosen:  # compressing nothing is quicker than a branch that cannot be predicted
            found = append(room.scores, room.places, found, values, lane_numbers() + at, chosen)
    for at in range(0, found, LANES):
        store(room.ranks, at, _count_below(room.scores, found, load(room.scores, at)))
        store(room.order, at, splat(np.int32(-1)))
    for at in range(found):
        rank = np.int64(item(room.ranks, at))
        while item(room.order, rank) >= 0:  # equal scores have equal counts
            rank += 1
        room.order[np.uint64(rank)] = item(room.places, at)
    return min(found, wanted)


@subroutine
def choose_least(scores: np.ndarray, count: int, wanted: int, ordered: int, room: Ordering) -> int:
    """Like `order_least`, but only the first `ordered` come in order. Ordering costs the square of its length."""
    found = order_least(scores, count, min(wanted, ordered), room) if ordered else 0
    if wanted <= ordered or found < ordered:
        return found
    last_place = np.int32(item(room.order, found - 1) if found else -1)
    last = item(scores, last_place) if found else np.float32(-INFINITY)
    bound, groups, rest = LARGEST_SCORE, (2 * wanted + LANES - 1) & -LANES, wanted - found
    if 2 * groups <= count:
        for first in range(0, groups, LANES):
            store(room.scores, first, group_minima(scores, count, first, groups))
        bound = bisect(room.scores, groups, wanted, wanted >> 2)
    passing = 0
    for at in range(0, count, LANES):
        values, places = load(scores, at), lane_numbers() + at
        later = (values > last) | ((values == last) & (places > last_place))
        passing = append(room.scores, room.places, passing, values, places, bits(later & (values <= bound)))
    ties = 0
    if passing > rest:
        bound = bisect(room.scores, passing, rest, np.int64(0))
        passing = keep_passing(room.scores, room.places, passing, bound)
        ties = passing - rest
    end = found + passing - ties
    for at in range(passing - 1, -1, -1):
        if ties and item(room.scores, at) == bound:
            ties -= 1
        else:
            room.order[np.uint64(found + at - ties)] = item(room.places, at)
    return end


@inline
def group_minima(scores: np.ndarray, count: int, first: int, groups: int) -> np.ndarray:
    """The least score of each of 16 groups from `first` on. Score i is in group i % `groups`."""
    least = splat(INFINITY)
    for at in range(first, count, groups):
        least = minimum(load(scores, at), least)
    return least


@inline
def _ranked_minimum(scores: np.ndarray, count: int, groups: int, wanted: int, minima: np.ndarray) -> np.float32:
    """The `wanted`-th least of the groups' minima: at least that many scores reach it, and seldom twice as many."""
    for first in range(0, groups, LANES):
        store(minima, first, group_minima(scores, count, first, groups))
    bound = splat(np.float32(-INFINITY))
    for first in range(0, groups, LANES):
        values = load(minima, first)
        bound = select((_count_below(minima, groups, values) < wanted) & (values > bound), values, bound)
    return lane_max(bound)


@inline
def _count_below(scores: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    below, one = splat(np.int32(0)), splat(np.int32(1))
    for at in range(count):
        below += select(values > item(scores, at), one, 0)
    return below
