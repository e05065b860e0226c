"""Every pair of sets at a Jaccard similarity of 4/5 or more, exactly, by a prefix filter.

With the items of all sets in one order, two such sets share an item within the first fifth of each (Chaudhuri, Ganti
and Kaushik, 2006). Any order is right. Rare items go first, since that makes the fewest candidates.
"""

from __future__ import annotations

import numba
import numpy as np
import scipy.sparse

_COUNTER_BITS = 26
_ROWS_AT_ONCE = 2048


def similar_pairs(sets: list[np.ndarray]) -> np.ndarray:
    """(pairs, 2), the earlier set first. Each set is a sorted, non-empty array of distinct uint64 hashes."""
    items, starts = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
    prefixes = _prefixes(sets)
    holders, found = prefixes.T.tocsr(), []
    for first in range(0, len(sets), _ROWS_AT_ONCE):
        left, right = (prefixes[first : first + _ROWS_AT_ONCE] @ holders).nonzero()
        candidates = np.column_stack([left + first, right])[left + first < right]
        found.append(candidates[_are_similar(items, starts, candidates)])
    return np.concatenate(found)


def _prefixes(sets: list[np.ndarray]) -> scipy.sparse.csr_array:
    """A row for each set, which marks its rarest items. Items with the same leading bits share a count."""
    counts, shift = np.zeros(2**_COUNTER_BITS, np.uint32), np.uint64(64 - _COUNTER_BITS)
    for items in sets:
        counts[items >> shift] += 1
    rarest = [items[counts[items >> shift].argsort(kind="stable")[: len(items) // 5 + 1]] for items in sets]
    columns = np.unique(np.concatenate(rarest), return_inverse=True)[1]
    return scipy.sparse.csr_array((np.ones(len(columns), bool), columns, np.cumsum([0, *map(len, rarest)])))


@numba.njit
def _are_similar(items: np.ndarray, starts: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    similar = np.zeros(len(pairs), np.bool_)
    for pair, (first, second) in enumerate(pairs):
        left, right = items[starts[first] : starts[first + 1]], items[starts[second] : starts[second + 1]]
        needed = (4 * (len(left) + len(right)) + 8) // 9  # shared / (sizes - shared) >= 4 / 5, in whole numbers
        at_left, at_right, shared = 0, 0, 0
        while shared < needed <= shared + min(len(left) - at_left, len(right) - at_right):
            left_item, right_item = left[at_left], right[at_right]
            shared += left_item == right_item
            at_left += left_item <= right_item
            at_right += right_item <= left_item
        similar[pair] = shared >= needed
    return similar
