"""Lists a query's buckets by rising cost, over all tables at once.

The method is that of Lv, Josephson, Wang, Charikar and Li, "Multi-Probe LSH", for any number of alternatives to a
hash. With a table's hashes ordered by their cheapest alternative, every set of changes has exactly one parent that
costs no more, so a heap of the children of the buckets listed so far always has the next bucket on top.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import BUCKET_BITS, BUCKET_MASK
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item

_LOW_HALF = 0xFFFFFFFF
_AFTER_ALL = np.iinfo(np.int64).max


class Frontier(NamedTuple):
    """Room for `tables + 3 · probes` candidates. A candidate is a bucket listed earlier plus one last change."""

    heap: np.ndarray  # int64: the bits of a float32 cost above, the candidate's number below; from index 1
    parent_costs: np.ndarray  # float32, without the last change
    parent_labels: np.ndarray  # int64, likewise
    last_changes: np.ndarray  # int64: the hash's place in its table's order above, the alternative's number below


@kernel
def list_probes(
    labels: np.ndarray,
    alternatives: np.ndarray,
    order: np.ndarray,
    multipliers: np.ndarray,
    frontier: Frontier,
    out: np.ndarray,
) -> None:
    """Fill out (n, at least tables) with each row's own labels (n, tables), then the other buckets, then -1.

    `alternatives` (n, tables, hashes, choices) is sorted along its last axis, and `order` (n, tables, hashes) sorts
    each table's hashes by their first alternative.
    """
    rows, tables, hashes, choices = alternatives.shape
    heap = frontier.heap
    for row in range(rows):
        size = made = 0
        for probe in range(out.shape[1]):
            if probe < tables:
                table, label, cost = probe, labels[row, probe], np.float32(0)
                place, choice, parent_label, parent_cost = -1, choices, label, cost
            elif size:
                number, cost = item(heap, 1) & _LOW_HALF, _cost(item(heap, 1))
                _pop(heap, size)
                size -= 1
                parent_label, parent_cost = item(frontier.parent_labels, number), item(frontier.parent_costs, number)
                place, choice = divmod(item(frontier.last_changes, number), 1 << 32)
                table = parent_label >> BUCKET_BITS
            else:
                out[row, probe] = -1
                continue
            first = (row * tables + table) * hashes
            if place >= 0:
                code = item(order, first + place)
                change = np.int32(item(alternatives, (first + code) * choices + choice))
                moved = parent_label + change * item(multipliers, table * hashes + code)
                label = parent_label & ~BUCKET_MASK | moved & BUCKET_MASK
                if choice + 1 < choices:  # the same hash's next alternative instead
                    extra = _cost(item(alternatives, (first + code) * choices + choice + 1))
                    size, made = _push(frontier, size, made, parent_label, parent_cost, extra, place << 32 | choice + 1)
            out[row, probe] = label
            if place + 1 < hashes:
                extra = _cost(item(alternatives, (first + item(order, first + place + 1)) * choices))
                size, made = _push(frontier, size, made, label, cost, extra, place + 1 << 32)  # the next hash as well
                if choice == 0:  # the next hash instead
                    size, made = _push(frontier, size, made, parent_label, parent_cost, extra, place + 1 << 32)


@inline
def _cost(packed: int) -> np.float32:
    return np.int32(packed >> 32).view(np.float32)


@inline
def _push(
    frontier: Frontier, size: int, number: int, label: int, cost: np.float32, extra: np.float32, change: int
) -> tuple[int, int]:
    at = np.uint64(number)  # unsigned indices need no test for a negative value
    frontier.parent_labels[at], frontier.parent_costs[at], frontier.last_changes[at] = label, cost, change
    entry = np.int64(np.float32(cost + extra).view(np.int32)) << 32 | number
    _sift_up(frontier.heap, size + 1, entry)
    return size + 1, number + 1


@inline
def _sift_up(heap: np.ndarray, hole: int, entry: np.int64) -> None:
    while hole > 1 and entry < item(heap, hole >> 1):
        heap[np.uint64(hole)] = item(heap, hole >> 1)
        hole >>= 1
    heap[np.uint64(hole)] = entry


@inline
def _pop(heap: np.ndarray, size: int) -> None:
    """Move the hole down to a leaf, which takes no branch on the data, then fill it with the last entry."""
    last = item(heap, size)
    heap[size] = _AFTER_ALL
    hole = 1
    while 2 * hole < size:
        child = 2 * hole + (item(heap, 2 * hole + 1) < item(heap, 2 * hole))
        heap[np.uint64(hole)] = item(heap, child)
        hole = child
    _sift_up(heap, hole, last)
