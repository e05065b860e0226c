"""Turns each query's list of buckets into each bucket's list of queries."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import Visits
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.simd import item


def group_visits(probes: np.ndarray, first: int, stop: int, most_keys: int) -> Visits:
    """Group columns [first, stop) of (queries, probes) keys, leaving out negative ones. Keys come in order."""
    pairs = len(probes) * (stop - first)
    most_keys = min(most_keys, pairs)
    table = np.full(1 << (2 * most_keys).bit_length(), -1, np.int32)
    keys, starts, stops = (np.zeros(most_keys, np.int64) for _ in range(3))
    visits = Visits(keys, starts, stops, np.empty(pairs, np.int64))
    order = np.argsort(keys[: _group(probes, first, stop, table, np.empty(pairs, np.int32), visits)])
    return Visits(keys[order], starts[order], stops[order], visits.queries)


@kernel
def _group(probes: np.ndarray, first: int, stop: int, table: np.ndarray, groups: np.ndarray, out: Visits) -> int:
    count, pair, mask = 0, 0, len(table) - 1
    for query in range(len(probes)):
        for column in range(first, stop):
            key, group = probes[query, column], -1
            if key >= 0:
                slot = ((key ^ key >> 32) * 0x2545F4914F6CDD1D) >> 32 & mask
                while item(table, slot) >= 0 and item(out.keys, item(table, slot)) != key:
                    slot = (slot + 1) & mask
                if item(table, slot) < 0:
                    table[slot], out.keys[count] = count, key
                    count += 1
                group = item(table, slot)
                out.stops[group] += 1
            groups[pair] = group
            pair += 1
    total = 0
    for group in range(count):
        size = out.stops[group]
        out.starts[group] = out.stops[group] = total
        total += size
    pair = 0
    for query in range(len(probes)):
        for _ in range(first, stop):
            group = item(groups, pair)
            if group >= 0:
                out.queries[out.stops[group]] = query
                out.stops[group] += 1
            pair += 1
    return count
