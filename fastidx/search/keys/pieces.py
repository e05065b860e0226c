"""Cuts a batch of queries with keys into pieces, by what each costs.

The queries of a key with many rows search a view of those rows, as they would with a filter. Under `different`, that
view leaves out the values of several queries at once, and each then meets the rows of the other values one by one. The
queries of all other keys meet their rows one by one too, and all in one piece. Each further column of `different` is
left out in the same way, one after another.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastidx import costs
from fastidx._util.ranges import cuts, ranges
from fastidx._util.threads import spans
from fastidx.arrays import NO_POSITION, Matches, Nearest, Work
from fastidx.costs import Costs
from fastidx.kernels.cpu.search.heap import push_pairs, sort_heaps
from fastidx.search.exact.ranges import listed_matches, listed_nearest
from fastidx.search.keys.order import KeyRanges
from fastidx.search.options import DEFAULT_RECALL
from fastidx.search.searcher import Searcher
from fastidx.structures import usual_cost
from fastidx.vectors.base import Vectors

_MOST_SLOTS = 1 << 20
_GROWTH = 4  # of the rows that a query asks for, when too few of them were unlike it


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
    for numbers, rows in _pieces(searcher, np.arange(len(queries)), allowed):
        if isinstance(rows, Searcher):
            found, taken = search(rows, queries[numbers])
            exact[numbers] = taken.exact / len(numbers)
        else:
            found, compared = _listed_nearest(searcher, queries[numbers], rows, k, radius), _sizes(rows.edges).sum()
            taken = Work(0, compared, compared)
        used, work = found.within(searcher.view.farthest_hit).positions != NO_POSITION, work.plus(taken)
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
    for numbers, rows in _pieces(searcher, np.arange(len(queries)), allowed):
        parts = (
            search(rows, numbers) if isinstance(rows, Searcher) else _listed(searcher, queries[numbers], rows, radius)
        )
        for found in parts:
            yield found._replace(queries=numbers[found.queries])


def _listed(searcher: Searcher, queries: Vectors, allowed: KeyRanges, radius: float) -> Iterator[Matches]:
    for found in listed_matches(searcher, queries, allowed, min(radius, searcher.view.farthest_hit)):
        yield found.pick(allowed.are_unlike(found.queries, found.positions)) if allowed.unlike else found


def _listed_nearest(searcher: Searcher, queries: Vectors, allowed: KeyRanges, k: int, radius: float) -> Nearest:
    """Heaps. The ranges know nothing of `unlike`, so a query asks for more rows until enough of them pass."""
    if not allowed.unlike:
        return listed_nearest(searcher, queries, allowed, k, radius)
    nearest, pending, room = Nearest.empty(len(queries), k, radius), np.arange(len(queries)), 2 * k
    while len(pending):
        short = []
        for span in spans(len(pending), _MOST_SLOTS // room):
            numbers = pending[span]
            found = listed_nearest(searcher, queries[numbers], allowed.pick(numbers), room, radius)
            used = found.positions != NO_POSITION
            passes = used & allowed.are_unlike(numbers[:, None], np.where(used, found.positions, 0))
            again = used.all(axis=1) & (passes.sum(axis=1) < k)
            passes[again] = False
            push_pairs(nearest, numbers[np.nonzero(passes)[0]], found.distances[passes], found.positions[passes])
            short.append(numbers[again])
        pending, room = np.concatenate(short), room * _GROWTH
    return nearest


def _pieces(searcher: Searcher, numbers: np.ndarray, allowed: KeyRanges) -> Iterator[Piece]:
    """`allowed` is for the queries with these numbers."""
    order = np.flatnonzero(_sizes(allowed.edges))
    order = order[np.lexsort(allowed.edges[order, 2::-1].T)]
    numbers, allowed, prices = numbers[order], allowed.pick(order), Prices(searcher)
    starts, firsts, counts = np.unique(allowed.edges[:, 0], return_index=True, return_counts=True)
    sizes = allowed.edges[firsts, 3] - starts
    searched = prices.of_listing(sizes, counts) > prices.of_searching(sizes, counts)
    for first, count in zip(firsts[searched].tolist(), counts[searched].tolist(), strict=True):
        own = slice(first, first + count)
        yield from (_unlike_pieces if allowed.unlike else _pieces_of_key)(
            searcher, numbers[own], allowed.pick(own), prices
        )
    if not searched.all():
        starts, sizes, listed = starts[~searched], sizes[~searched], (~searched).repeat(counts)
        shifts, rest = (sizes.cumsum() - sizes - starts).repeat(counts[~searched]), allowed.pick(listed)
        positions = allowed.positions[ranges(starts, sizes)]
        yield Piece(numbers[listed], KeyRanges(positions, rest.edges + shifts[:, None], rest.unlike))


def _unlike_pieces(searcher: Searcher, numbers: np.ndarray, allowed: KeyRanges, prices: Prices) -> Iterator[Piece]:
    """For the queries of one key: takes the first column of `unlike` out, by hiding the rows with their values."""
    start, stop = allowed.edges[0, [0, 3]]
    allowed = KeyRanges(allowed.positions[start:stop], allowed.edges - start, allowed.unlike)
    codes, asked = allowed.unlike[0].rows[allowed.positions], allowed.unlike[0].queries
    values, places = np.unique(asked, return_inverse=True)
    sizes = np.bincount(codes, minlength=values[-1] + 1)[values]
    for bundle in _bundles(sizes, len(numbers), prices):
        asking, hidden = np.flatnonzero(np.isin(places, bundle)), np.isin(codes, values[bundle])
        own = allowed.pick(asking)
        yield from _pieces(searcher, numbers[asking], own._replace(unlike=own.unlike[1:]).only(~hidden))
        if len(bundle) > 1 and hidden.any():
            yield Piece(numbers[asking], own.only(hidden))


def _bundles(sizes: np.ndarray, queries: int, prices: Prices) -> list[np.ndarray]:
    """The places of the values, which have so many rows, that are left out of one view together."""
    most = prices.best_bundle(int(sizes.sum()), queries)
    large = sizes >= most  # a value that fills a bundle shares it with no other
    return [*np.flatnonzero(large)[:, None], *(np.flatnonzero(~large)[part] for part in cuts(sizes[~large], most))]


def _pieces_of_key(searcher: Searcher, numbers: np.ndarray, allowed: KeyRanges, prices: Prices) -> Iterator[Piece]:
    positions, edges, _ = allowed
    firsts = np.flatnonzero(np.diff(edges[:, 1:3], axis=0, prepend=-1).any(axis=1))
    starts, sizes, bounds = edges[firsts, 1], edges[firsts, 2] - edges[firsts, 1], np.append(firsts, len(edges))
    for values in _bundles(sizes, len(numbers), prices):
        counts = bounds[values + 1] - bounds[values]
        asking, hidden = numbers[ranges(bounds[values], counts)], positions[ranges(starts[values], sizes[values])]
        shown = np.zeros(searcher.view.snapshot.bases[-1], np.bool_)
        shown[positions[edges[0, 0] : edges[0, 3]]], shown[hidden] = True, False
        yield Piece(asking, searcher.within(searcher.view.only(shown)))
        if len(values) > 1 and len(hidden):
            stops = sizes[values].cumsum()
            holes = np.stack([0 * stops, stops - sizes[values], stops, np.full_like(stops, len(hidden))], axis=1)
            yield Piece(asking, KeyRanges(hidden, holes.repeat(counts, axis=0)))


class Prices:
    """What each way costs, for keys with these numbers of rows and of queries."""

    def __init__(self, searcher: Searcher) -> None:
        view, own = searcher.view, Costs.of(searcher.view)
        self._costs, self._rows, self._per_query = own, view.rows, usual_cost(view, 10, DEFAULT_RECALL)
        is_dense = view.snapshot.manifest.coerced_form == "dense"
        self._per_pair = costs.LISTED_PAIR + own.per_compared if is_dense else own.per_reranked
        self.per_view, self.per_slot = own.per_view, 2 * own.per_reranked  # a slot of a list is ranked, and measured

    def of_listing(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return sizes * (2 * self._costs.per_reranked + counts * self._per_pair)

    def of_measuring(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return sizes * counts * self._costs.per_reranked

    def of_searching(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        probing = np.minimum(self._per_query * self._rows / sizes, self._costs.full_scan + self._per_query)
        return self._costs.per_view + counts * np.minimum(probing, sizes * self._costs.per_compared)

    def best_bundle(self, value_rows: int, queries: int) -> int:
        """The rows to leave out of one view: larger bundles take fewer views, and more rows for each query to meet."""
        return 1 + int(math.sqrt(value_rows * self._costs.per_view / (queries * self._per_pair)))


def _sizes(edges: np.ndarray) -> np.ndarray:
    return edges[:, 3] - edges[:, 2] + edges[:, 1] - edges[:, 0]
