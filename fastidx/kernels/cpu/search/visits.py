"""Turns each query's list of buckets into each bucket's list of queries."""

import numpy as np

from fastidx.arrays import Probes, Visits
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load_first
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.simd import LANES

_SCRAMBLER = 0x2545F4914F6CDD1D


def group_visits(labels: np.ndarray, starts: np.ndarray, stops: np.ndarray, most_labels: int) -> Visits:
    """Query i visits labels[starts[i]:stops[i]], but for the negative ones. Buckets come in order of their labels."""
    pairs = int((stops - starts).sum())
    most_labels = min(most_labels, pairs)
    table = np.full(1 << (2 * most_labels).bit_length(), -1, np.int32)
    visited, firsts, lasts = np.zeros((3, most_labels), np.int64)
    visits = Visits(visited, firsts, lasts, np.empty(pairs, np.int64))
    order = np.argsort(visits.labels[: _group(labels, starts, stops, table, np.empty(pairs, np.int32), visits)])
    return Visits(visits.labels[order], visits.starts[order], visits.stops[order], visits.queries)


@kernel
def _group(
    labels: np.ndarray, starts: np.ndarray, stops: np.ndarray, table: np.ndarray, groups: np.ndarray, out: Visits
) -> int:
    count, pair, mask = 0, 0, len(table) - 1
    for query in range(len(starts)):
        for at in range(item(starts, query), item(stops, query)):
            label, group = item(labels, at), -1
            if label >= 0:
                slot = (label + ((label >> 20) * _SCRAMBLER >> 32)) & mask  # numbered buckets never collide
                while item(table, slot) >= 0 and item(out.labels, item(table, slot)) != label:
                    slot = (slot + (label * _SCRAMBLER >> 32 | 1)) & mask
                if item(table, slot) < 0:
                    table[slot], out.labels[count] = count, label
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
    """List i of `out` is a longer one for queries[i]: blank the first `visited` labels of its `earlier` list in it."""
    for number in range(len(queries)):
        query, stop = item(queries, number), item(out.starts, number + 1)
        for turn in range(item(visited, query)):
            label = item(earlier.labels, item(earlier.starts, query) + turn)
            for at in range(item(out.starts, number), stop, LANES):
                equal = bits(load_first(out.labels, at, stop - at) == label) & ~(-1 << min(stop - at, LANES))
                if equal:
                    out.labels[at + lowest_bit(equal)] = -1
                    break
