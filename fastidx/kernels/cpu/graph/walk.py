"""A best-first walk from the root of a graph. It ends when no estimate is within its *reach* of the k-th distance.

The reach shrinks slowly with the hops, or a few hard queries would take most of the time. It grows with the *caution*.
That rises from 0 to 1 as a query's tenth row lies farther away, for the query's length, than those of stored rows do.
"""

from typing import NamedTuple, Self

import numpy as np

from fastidx.arrays import Stop
from fastidx.kernels.cpu.graph.hop import Tables, hop
from fastidx.kernels.cpu.graph.nodes import NO_POSITION_WORD, POSITION, SIGNS, TARGETS, Nodes, node_address
from fastidx.kernels.cpu.graph.queue import Queue, push, take_least, thin_out
from fastidx.kernels.cpu.runtime.compiler import inline, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, prefetch_near, store
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_empty, round_up
from fastidx.kernels.cpu.runtime.shuffles import shifted_up
from fastidx.kernels.cpu.runtime.simd import LANES, maximum, minimum, splat
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.margins import HIDDEN, MOST_BLIND, SWING
from fastidx.kernels.cpu.search.selection import INFINITY, LARGEST_SCORE

_MOST_AHEAD = 6  # nodes on their way from memory: more hide more of the wait, and some prove needless [graph]
_CAUTIOUS_REACH = 0.25  # more, at a caution of 1: the recall of unlike queries against speed [recall]

_TAPER_BITS = 4  # the reach falls with the hops to the power of 1/16, which takes the fewest for a recall [graph]
_SHOWN_BY_CHANCE = 4.0  # rows that a walk may be short of: fewer give up in vain, and more walk in vain [upkeep]
USUAL_FLOOR = np.float32(1 / 16)  # of the k-th distance: the calibrated reach covers that much [recall]
NO_FLOOR = (np.float32(0),) * 3
_ONE = np.float32(1).view(np.int32)


class Path(NamedTuple):
    """The nodes that one walk has visited, in order, and room for all else that it needs."""

    nodes: np.ndarray  # (most hops,) int64
    estimates: np.ndarray  # float32: for which each was taken
    distances: np.ndarray  # float32: squared, by sketch; infinity where it is no row of the view
    positions: np.ndarray  # int64
    best: np.ndarray  # (k, padded) float32: the least of those distances, ascending
    nearest: np.ndarray  # (16,) float32: the same of all rows, in the view or not
    visited: np.ndarray  # uint8: a bit for each node
    queue: Queue
    tables: Tables

    @classmethod
    def empty(cls, nodes: Nodes, k: int, most_hops: int) -> Self:
        numbers, positions = aligned_empty((2, round_up(most_hops + LANES, LANES)), np.int64)
        estimates, distances = aligned_empty((2, len(numbers)), np.float32)
        best, nearest = (aligned_empty((round_up(count, LANES),), np.float32) for count in (k, DIFFICULTY_RANK))
        room = np.zeros(nodes.total // 8 + 1, np.uint8), Queue.empty(), Tables.empty(nodes.width)
        return cls(numbers, estimates, distances, positions, best, nearest, *room)


class Walking(NamedTuple):
    """A graph as one view has it, when to stop, and one thread's room."""

    nodes: Nodes
    shown: np.ndarray  # int32 words: a bit for each position in the view, or none if all are
    least_shown: float  # a walk is given up once a smaller share of its rows is in the view
    residual_cosine: float
    stop: Stop
    path: Path


@subroutine
def walk(how: Walking, query: tuple, k: int, floor: tuple) -> int:
    """Fill the path, for a query that is `prepare`d and has these `floor_terms`.

    Returns the number of hops, negated if it gave up.
    """
    nodes, shown, least_shown, _, stop, path = how
    size, terms = 5 * nodes.width + SIGNS, stop_terms(stop, query[2])
    forget(path)
    path.nodes[0], path.estimates[0] = nodes.total - 1, 0
    mark(path.visited, nodes.total - 1)
    done, asked, queued, crowded, ceiling = 0, 1, 0, 0, LARGEST_SCORE
    credit = _SHOWN_BY_CHANCE
    while done < asked and credit > 0:
        node = node_address(nodes, item(path.nodes, done))
        distance, estimates = hop(node, nodes.width, path.tables, query)
        position = np.int64(pointer(node + nodes.width, np.uint32)[POSITION])
        distance = distance if position != NO_POSITION_WORD else INFINITY
        insert(path.nearest, distance)
        if len(shown) and position != NO_POSITION_WORD:
            is_shown = item(shown, min(position >> 5, len(shown) - 1)) >> (position & 31) & 1
            distance, credit = distance if is_shown else INFINITY, credit + is_shown - least_shown
        insert(path.best, distance)
        path.distances[np.uint64(done)], path.positions[np.uint64(done)] = distance, position
        done += 1
        limit = min(limit_after(done, k, terms, floor, path), LARGEST_SCORE)
        if queued > crowded:
            queued, crowded, ceiling = thin_out(path.queue, queued, limit, k + done)
        targets = pointer(node + nodes.width + TARGETS, np.uint32)
        queued = push(path.queue, queued, estimates, min(limit, ceiling), targets, nodes.total, path.visited)
        while asked < min(asked_after(done), stop.most_hops):
            estimate, target = take_least(path.queue, queued, item(path.nodes, asked - 1))
            if not estimate <= limit:
                break
            coming = pointer(node_address(nodes, target), np.uint8)
            for at in range(0, size, CACHE_LINE):
                prefetch_near(coming, at)
            path.nodes[np.uint64(asked)], path.estimates[np.uint64(asked)] = target, estimate
            mark(path.visited, target)
            asked += 1
    for at in range(asked):
        path.visited[np.uint64(item(path.nodes, at) >> 3)] = 0
    return done if credit > 0 else -done


@inline
def asked_after(hops: int) -> int:
    """The first hops come down the entry nodes, which are in a cache, and each shows a far better way on."""
    return hops + min(1 + (hops >> 2), _MOST_AHEAD)


@inline
def stop_terms(stop: Stop, norm: float) -> tuple:
    """For a query of this squared length: (the reach, the distance at which caution starts, its rise from there)."""
    rise = 1 / max((stop.caution_stop - stop.caution_start) * norm, 1e-30)
    return np.float32(stop.reach), np.float32(stop.caution_start * norm), np.float32(rise)


@inline
def floor_terms(margin: np.ndarray) -> tuple:
    """A walk must also come to the rows within the floor of its margin, where that is wider than usual."""
    return item(margin, HIDDEN), item(margin, MOST_BLIND), item(margin, SWING)


@inline
def caution_of(terms: tuple, path: Path) -> np.float32:
    return min(max((item(path.nearest, DIFFICULTY_RANK - 1) - terms[1]) * terms[2], np.float32(0)), np.float32(1))


@inline
def limit_after(hops: int, k: int, terms: tuple, floor: tuple, path: Path) -> np.float32:
    """A nearer row than the tenth is too unsteady a guide. A float's bits are nearly its logarithm, on every CPU."""
    taper = np.int32(_ONE - ((np.float32(hops).view(np.int32) - _ONE) >> _TAPER_BITS)).view(np.float32)
    widening = (caution_of(terms, path) + np.float32(1 / _CAUTIOUS_REACH)) * np.float32(_CAUTIOUS_REACH)
    kth = item(path.best, max(k, DIFFICULTY_RANK) - 1)
    floored = max(min(floor[0], kth + floor[1]), kth + floor[2]) - USUAL_FLOOR * kth
    return (floored if floored > kth else kth) * (terms[0] * taper * widening)


@inline
def forget(path: Path) -> None:
    store(path.nearest, 0, splat(INFINITY))
    for at in range(0, len(path.best), LANES):
        store(path.best, at, splat(INFINITY))


@inline
def mark(visited: np.ndarray, node: int) -> None:
    visited[np.uint64(node >> 3)] |= 1 << (node & 7)


@inline
def insert(ascending: np.ndarray, distance: np.float32) -> None:
    """Put a distance in its place, with no branch, and drop the greatest."""
    below = splat(np.float32(0))
    for at in range(0, len(ascending), LANES):
        values = load(ascending, at)
        store(ascending, at, maximum(shifted_up(below, values), minimum(values, distance)))
        below = values
