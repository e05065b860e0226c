"""Cuts a batch of queries with keys into pieces, by what each costs.

The queries of a key with many rows search a view of those rows, as they would with a filter. Under `different`, that
view leaves out the values of several queries at once, and each then meets the rows of the other values one by one. The
queries of all other keys meet their rows one by one too, and all in one piece.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastidx import costs
from fastidx._util.ranges import cuts, ranges
from fastidx.arrays import NO_POSITION, Matches, Nearest, Work
from fastidx.costs import Costs
from fastidx.kernels.cpu.search.heap import push_pairs, sort_heaps
from fastidx.search.exact.ranges import listed_matches, listed_nearest
from fastidx.search.keys.order import KeyRanges
from fastidx.search.options import DEFAULT_RECALL
from fastidx.search.searcher import Searcher
from fastidx.structures import usual_cost
from fastidx.vectors.base import Vectors


class Piece(NamedTuple):
    """Some queries, and the rows that they search or meet one by one."""

    numbers: np.ndarray  # of the queries
    rows: Searcher | KeyRanges


def keyed_nearest(
    searcher: Searcher,
    queries: Vectors,
    allowed: KeyRanges,
    k: int,
    search: Callable[[Searcher, Vectors], tuple[Nearest, Work]],
    radius: float = np.inf,
) -> tuple[Nearest, Work]:
    """`search` answers some of the queries in a view. Slots stay unused where few rows are allowed."""
    k = max(1, min(k, searcher.view.rows))
    nearest, work, exact = Nearest.empty(len(queries), k, radius), Work(), np.ones(len(queries))
    for numbers, rows in _pieces(searcher, allowed):
        if isinstance(rows, Searcher):
            found, taken = search(rows, queries[numbers])
            exact[numbers] = taken.exact / len(numbers)
        else:
            found, compared = listed_nearest(searcher, queries[numbers], rows, k, radius), _sizes(rows.edges).sum()
            taken = Work(0, compared, compared)
        used, work = found.positions != NO_POSITION, work.plus(taken)
        push_pairs(nearest, numbers[np.nonzero(used)[0]], found.distances[used], found.positions[used])
    sort_heaps(nearest)
    return nearest, work._replace(exact=exact.sum())


def keyed_matches(
    searcher: Searcher,
    queries: Vectors,
    allowed: KeyRanges,
    radius: float,
    search: Callable[[Searcher, np.ndarray], Iterator[Matches]],
) -> Iterator[Matches]:
    """In no order. `search` gives the matches of the queries with some numbers in a view."""
    for numbers, rows in _pieces(searcher, allowed):
        is_view = isinstance(rows, Searcher)
        for found in search(rows, numbers) if is_view else listed_matches(searcher, queries[numbers], rows, radius):  # type: ignore[arg-type]
            yield found._replace(queries=numbers[found.queries])


def _pieces(searcher: Searcher, allowed: KeyRanges) -> Iterator[Piece]:
    numbers = np.flatnonzero(_sizes(allowed.edges))
    numbers = numbers[np.lexsort(allowed.edges[numbers, 2::-1].T)]
    edges, prices = allowed.edges[numbers], _Prices(searcher)
    starts, firsts, counts = np.unique(edges[:, 0], return_index=True, return_counts=True)
    sizes = edges[firsts, 3] - starts
    searched = prices.of_listing(sizes, counts) > prices.of_searching(sizes, counts)
    for first, count in zip(firsts[searched].tolist(), counts[searched].tolist(), strict=True):
        own = slice(first, first + count)
        yield from _pieces_of_key(searcher, numbers[own], allowed._replace(edges=edges[own]), prices)
    if not searched.all():
        starts, sizes, listed = starts[~searched], sizes[~searched], (~searched).repeat(counts)
        shifts = (sizes.cumsum() - sizes - starts).repeat(counts[~searched])
        yield Piece(
            numbers[listed], KeyRanges(allowed.positions[ranges(starts, sizes)], edges[listed] + shifts[:, None])
        )


def _pieces_of_key(searcher: Searcher, numbers: np.ndarray, allowed: KeyRanges, prices: _Prices) -> Iterator[Piece]:
    positions, edges = allowed
    firsts = np.flatnonzero(np.diff(edges[:, 1:3], axis=0, prepend=-1).any(axis=1))
    starts, sizes, bounds = edges[firsts, 1], edges[firsts, 2] - edges[firsts, 1], np.append(firsts, len(edges))
    most = prices.best_bundle(int(sizes.sum()), len(numbers))
    large = sizes >= most  # a value that fills a bundle shares it with no other
    bundles = [np.flatnonzero(~large)[part] for part in cuts(sizes[~large], most)]
    for values in [*np.flatnonzero(large)[:, None], *bundles]:
        counts = bounds[values + 1] - bounds[values]
        asking, hidden = numbers[ranges(bounds[values], counts)], positions[ranges(starts[values], sizes[values])]
        shown = np.zeros(searcher.view.snapshot.bases[-1], np.bool_)
        shown[positions[edges[0, 0] : edges[0, 3]]], shown[hidden] = True, False
        yield Piece(asking, searcher.within(searcher.view.only(shown)))
        if len(values) > 1 and len(hidden):
            stops = sizes[values].cumsum()
            holes = np.stack([0 * stops, stops - sizes[values], stops, np.full_like(stops, len(hidden))], axis=1)
            yield Piece(asking, KeyRanges(hidden, holes.repeat(counts, axis=0)))


class _Prices:
    """What each way costs, for keys with these numbers of rows and of queries."""

    def __init__(self, searcher: Searcher) -> None:
        view, own = searcher.view, Costs.of(searcher.view)
        self._costs, self._rows, self._per_query = own, view.rows, usual_cost(view, 10, DEFAULT_RECALL)
        is_dense = view.snapshot.manifest.coerced_form == "dense"
        self._per_pair = costs.LISTED_PAIR + own.per_compared if is_dense else own.per_reranked

    def of_listing(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return sizes * (2 * self._costs.per_reranked + counts * self._per_pair)

    def of_searching(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        probing = np.minimum(self._per_query * self._rows / sizes, self._costs.full_scan + self._per_query)
        return self._costs.per_view + counts * np.minimum(probing, sizes * self._costs.per_compared)

    def best_bundle(self, value_rows: int, queries: int) -> int:
        """The rows to leave out of one view: larger bundles take fewer views, and more rows for each query to meet."""
        return 1 + int(math.sqrt(value_rows * self._costs.per_view / (queries * self._per_pair)))


def _sizes(edges: np.ndarray) -> np.ndarray:
    return edges[:, 3] - edges[:, 2] + edges[:, 1] - edges[:, 0]
