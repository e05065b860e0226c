"""Exact search of any index. A structure answers the queries that it can, and the others meet every row."""

import functools

import numpy as np

from fastidx._util.threads import map_spans, spans
from fastidx.arrays import NO_POSITION, Nearest
from fastidx.kernels.cpu.search.heap import push_pairs, sort_heaps
from fastidx.search.exact.sieves import sieve_for
from fastidx.structures import structures_of
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader

# In a batch: more share each read of a row, until they leave the cache [peers]
_MOST_QUERIES, _FEWEST_QUERIES = 512, 64
_HEAP_SLOTS = 1 << 21
_FEWEST_VALUES_PER_THREAD = 1 << 19  # waking a thread takes as long as multiplying these


def exact_search(reader: ViewReader, queries: Vectors, k: int, radius: float) -> Nearest:
    """Each query's k nearest rows within the radius."""
    asked, radius = radius, min(radius, reader.view.farthest_hit)
    nearest, left = Nearest.empty(len(queries), k, radius), np.arange(len(queries))
    for method in *(structure.search_exactly for structure in structures_of(reader.view)), _sweep:
        if len(left) and k and reader.view.rows:
            found = nearest.pick(left)
            answered = method(reader, queries if len(left) == len(queries) else queries[left], radius, found)
            nearest.put(left[answered], found.pick(answered))
            left = left[~answered]
    if radius < asked:
        nearest.distances[nearest.positions == NO_POSITION] = asked
    return nearest


def _sweep(reader: ViewReader, queries: Vectors, radius: float, out: Nearest) -> np.ndarray:
    """Threads share the rows, so that one query uses them all too."""
    view, k, values = reader.view, out.positions.shape[1], reader.view.snapshot.vectors.row_values

    def search(asked: Vectors, rows: slice) -> Nearest:
        nearest, sieve = Nearest.empty(len(asked), k, radius), sieve_for(reader, asked)
        # Tiles start small and double, since every row of the first is measured.
        start, size = rows.start, min(sieve.tile, 2 * k + 10)
        while start < rows.stop:
            sieve.push(view.positions(np.arange(start, min(start + size, rows.stop))), nearest)
            start, size = start + size, min(sieve.tile, 2 * size)
        return nearest

    threads = max(1, min(reader.threads, view.rows * values * len(queries) // _FEWEST_VALUES_PER_THREAD))
    most = min(_MOST_QUERIES, _HEAP_SLOTS // k, max(_FEWEST_QUERIES, (reader.window or 1 << 62) // (20 * values)))
    for batch in spans(len(queries), most):
        for part in map_spans(functools.partial(search, queries[batch]), view.rows, -(-view.rows // threads), threads):
            used = part.positions != NO_POSITION
            push_pairs(out.pick(batch), np.nonzero(used)[0].copy(), part.distances[used], part.positions[used])
    sort_heaps(out)
    return np.ones(len(queries), np.bool_)
