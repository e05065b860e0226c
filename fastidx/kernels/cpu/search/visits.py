"""Turns each query's list of buckets into each bucket's list of queries."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import Probes, Visits
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.simd import LANES, bits, item, load_first, lowest_bit

_SCRAMBLER = 0x2545F4914F6CDD1D


def group_visits(keys: np.ndarray, starts: np.ndarray, stops: np.ndarray, most_keys: int) -> Visits:
    """Query i visits keys[starts[i]:stops[i]], but for the negative ones. Buckets come in order of their keys."""
    pairs = int((stops - starts).sum())
    most_keys = min(most_keys, pairs)
    table = np.full(1 << (2 * most_keys).bit_length(), -1, np.int32)
    visited, firsts, lasts = np.zeros((3, most_keys), np.int64)
    visits = Visits(visited, firsts, lasts, np.empty(pairs, np.int64))
    order = np.argsort(visits.keys[: _group(keys, starts, stops, table, np.empty(pairs, np.int32), visits)])
    return Visits(visits.keys[order], visits.starts[order], visits.stops[order], visits.queries)


@kernel
def _group(
    keys: np.ndarray, starts: np.ndarray, stops: np.ndarray, table: np.ndarray, groups: np.ndarray, out: Visits
) -> int:
    count, pair, mask = 0, 0, len(table) - 1
    for query in range(len(starts)):
        for at in range(item(starts, query), item(stops, query)):
            key, group = item(keys, at), -1
            if key >= 0:
                slot = (key + ((key >> 20) * _SCRAMBLER >> 32)) & mask  # numbered buckets never collide
                while item(table, slot) >= 0 and item(out.keys, item(table, slot)) != key:
                    slot = (slot + (key * _SCRAMBLER >> 32 | 1)) & mask
                if item(table, slot) < 0:
                    table[slot], out.keys[count] = count, key
                    count += 1
                group = item(table, slot)
                out.stops[np.uint64(group)] += 1
            groups[np.uint64(pair)] = group
            pair += 1
    total = 0
    for group in range(count):
        size = out.stops[group]
        out.starts[group] = out.stops[group] = total
        total += size
    pair = 0
    for query in range(len(starts)):
        for _ in range(item(starts, query), item(stops, query)):
            group = item(groups, pair)
            if group >= 0:
                out.queries[np.uint64(item(out.stops, group))] = query
                out.stops[np.uint64(group)] += 1
            pair += 1
    return count


@kernel
def skip_visited(earlier: Probes, visited: np.ndarray, queries: np.ndarray, out: Probes) -> None:
    """List i of `out` is a longer one for queries[i]: blank the first `visited` keys of its `earlier` list in it."""
    for number in range(len(queries)):
        query, stop = item(queries, number), item(out.starts, number + 1)
        for turn in range(item(visited, query)):
            key = item(earlier.keys, item(earlier.starts, query) + turn)
            for at in range(item(out.starts, number), stop, LANES):
                equal = bits(load_first(out.keys, at, stop - at) == key) & ~(-1 << min(stop - at, LANES))
                if equal:
                    out.keys[at + lowest_bit(equal)] = -1
                    break
