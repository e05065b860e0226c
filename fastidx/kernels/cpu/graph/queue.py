"""The targets that a walk may yet visit, in no order: a few vector passes take less time than a heap's branches."""

from typing import NamedTuple, Self

import numpy as np

from fastidx.kernels.cpu.graph.nodes import DEGREE
from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit, select
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import LANES, lane_min, lane_numbers, minimum, reinterpret, splat
from fastidx.kernels.cpu.search.selection import INFINITY, LARGEST_SCORE, bisect, keep_passing

_SLOTS = 1 << 13  # a slot's number takes the place of the last bits of its estimate
_KEPT = 32  # targets beyond the length of a walk: more find no more rows, and slow each pass [graph]


class Queue(NamedTuple):
    """Estimates and their nodes. A node is there once for each edge that has led to it."""

    estimates: np.ndarray  # float32; infinity once the node is taken
    targets: np.ndarray  # int32
    offered: np.ndarray  # (DEGREE,) float32

    @classmethod
    def empty(cls) -> Self:
        slots = aligned_empty((_SLOTS,), np.float32), aligned_empty((_SLOTS,), np.int32)
        return cls(*slots, aligned_empty((DEGREE,), np.float32))


@inline
def push(
    queue: Queue, count: int, estimates: np.ndarray, limit: float, targets: np.ndarray, total: int, visited: np.ndarray
) -> int:
    """Append those of a node's targets that are within the limit and not visited. A damaged file may name any."""
    store(queue.offered, 0, estimates)
    wanted = bits((estimates <= limit) & (load(targets, 0, DEGREE) < total))
    while wanted:
        edge = lowest_bit(wanted)
        wanted &= wanted - 1
        target = np.int64(targets[edge])
        queue.estimates[np.uint64(count)], queue.targets[np.uint64(count)] = item(queue.offered, edge), target
        count += ~item(visited, target >> 3) >> (target & 7) & 1
    return count


@inline
def take_least(queue: Queue, count: int, taken: int) -> tuple:
    """(the least estimate, its target), once those of the target that was `taken` last are struck out."""
    store(queue.estimates, count, splat(INFINITY))
    least, slots = splat(np.int32(0x7FFFFFFF)), lane_numbers()
    for at in range(0, count + 1, LANES):
        values = select(load(queue.targets, at) == taken, INFINITY, load(queue.estimates, at))
        store(queue.estimates, at, values)
        least, slots = minimum(least, reinterpret(values, np.int32) & -_SLOTS | slots), slots + LANES
    slot = lane_min(least) & (_SLOTS - 1)
    return item(queue.estimates, slot), np.int64(item(queue.targets, slot))


@inline
def thin_out(queue: Queue, count: int, limit: np.float32, length: int) -> tuple:
    """Keep those within the limit that a walk of about this length can come to.

    Returns (how many, the count at which to do this again, the estimate above which none is worth pushing until then).
    """
    count, ceiling = keep_passing(queue.estimates, queue.targets, count, limit), LARGEST_SCORE
    kept = min(_KEPT + length, _SLOTS // 4)
    if count > 2 * kept:
        ceiling = bisect(queue.estimates, count, kept, kept >> 1)
        count = min(keep_passing(queue.estimates, queue.targets, count, ceiling), 2 * kept)
    return count, count + max(count >> 1, 2 * DEGREE), ceiling
