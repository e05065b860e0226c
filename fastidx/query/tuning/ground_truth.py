"""Finds the true neighbours of some queries, and how late a search would come to each.

An exact search would cost more than the rest of a build. So every sketch is scanned and a long list is re-ranked;
where neighbours turn up in the second half of the list, the list grows, up to an exact search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastidx.arrays import NO_POSITION, Nearest
from fastidx.kernels.cpu.search.ranks import ABSENT, places_in
from fastidx.query.parameters import ALL_BUCKETS, Costs, SearchParameters
from fastidx.query.searcher import Searcher
from fastidx.vectors.base import Vectors

FEWEST_NEIGHBOURS = 10  # fewer would say too little about whether the list is long enough
_GROWTH = 4
_FEWEST_QUERIES = 128
_FIRST_PROBES = 64
_SIZED_QUERIES = 32


class GroundTruth(NamedTuple):
    nearest: Nearest
    sketch_ranks: np.ndarray  # (queries, k): each neighbour's place among all rows by sketch, or ABSENT


def find_ground_truth(searcher: Searcher, queries: Vectors, k: int, for_calibration: bool = False) -> GroundTruth:
    """A survey `for_calibration` need not be an answer: it bears a late neighbour in ten, and if the sketches prove
    of little use it covers only the first queries.
    """
    rows, costs = searcher.view.rows, Costs(searcher.view)
    k = min(max(k, FEWEST_NEIGHBOURS), rows)
    found = GroundTruth(Nearest.empty(len(queries), k), np.full((len(queries), k), ABSENT))
    pending, depth = np.arange(len(queries)), min(rows, 4 * k + 16)
    while len(pending):
        # An exact search reads every row, which few queries share the cost of.
        last = depth < rows and depth * costs.per_reranked > costs.exact * (0.5 + 32 / len(pending))
        _rank_to_depth(searcher, queries, pending, depth, last, found)
        if last or depth == rows:
            break
        late = (found.sketch_ranks[pending] >= depth // 2).sum(axis=1)
        pending = pending[late > (k // 10 if for_calibration else 0)]
        if for_calibration and 2 * len(pending) > len(found.sketch_ranks) and depth > 4 * k + 16:
            found = GroundTruth(found.nearest.pick(slice(_FEWEST_QUERIES)), found.sketch_ranks[:_FEWEST_QUERIES])
            pending = pending[pending < _FEWEST_QUERIES]
        depth = min(rows, _GROWTH * depth)
    return found


def _rank_to_depth(
    searcher: Searcher, queries: Vectors, chosen: np.ndarray, depth: int, exact: bool, out: GroundTruth
) -> None:
    k = out.sketch_ranks.shape[1]
    if exact:
        out.nearest.put(chosen, searcher.exact(queries[chosen], k))

    def rank(batch: slice) -> None:
        numbers = chosen[batch]
        asked = queries[numbers]
        candidates = searcher.candidates(asked, ALL_BUCKETS, depth)
        if not exact:
            nearest = Nearest.empty(len(numbers), k)
            searcher.refine(asked, candidates, nearest)
            out.nearest.put(numbers, nearest)
        unused = np.arange(depth) >= candidates.counts[:, None]
        positions = np.where(unused, -1, candidates.positions[:, :depth])
        order = np.lexsort((positions, np.where(unused, np.inf, candidates.scores[:, :depth])))
        out.sketch_ranks[numbers] = places_in(np.take_along_axis(positions, order, 1), out.nearest.positions[numbers])

    searcher.in_batches(rank, len(chosen), SearchParameters(ALL_BUCKETS, 2 * depth))


def probe_ranks(searcher: Searcher, queries: Vectors, positions: np.ndarray) -> np.ndarray:
    """(queries, k): the first probe of each query that visits the row at each of its positions, or ABSENT."""
    encoder = searcher.view.encoder
    keys = _stored_keys(searcher, positions)
    ranks = np.where(positions == NO_POSITION, 0, ABSENT)
    pending, count = np.arange(len(positions)), _FIRST_PROBES

    def rank(batch: slice) -> None:
        numbers = pending[batch]
        places = places_in(encoder.probes(queries[numbers], count), keys[numbers].reshape(len(numbers), -1))
        ranks[numbers] = np.minimum(ranks[numbers], places.reshape(len(numbers), -1, encoder.table_count).min(axis=2))

    while len(pending):
        searcher.in_batches(rank, len(pending), SearchParameters(min(count, encoder.partitioner.most_probes - 1), 0))
        if count >= encoder.partitioner.most_probes or np.mean(ranks == ABSENT) < 5e-4:
            break
        pending, count = np.flatnonzero((ranks == ABSENT).any(axis=1)), count * _GROWTH
    return ranks


def rows_scanned(searcher: Searcher, queries: Vectors, count: int) -> np.ndarray:
    """(at most count,): the mean number of rows in the first 1, 2, 3 ... buckets that a query probes."""
    keys = searcher.view.encoder.probes(queries[:_SIZED_QUERIES], count)
    distinct, numbers = np.unique(keys, return_inverse=True)
    sizes = np.zeros(len(distinct))
    for slab, _, _ in searcher.view.slabs:
        buckets = np.minimum(slab.keys.searchsorted(distinct), len(slab.keys) - 1)
        sizes += (slab.keys[buckets] == distinct) * (slab.bounds[buckets + 1] - slab.bounds[buckets])
    return sizes[numbers].reshape(keys.shape).mean(axis=0).cumsum()


def _stored_keys(searcher: Searcher, positions: np.ndarray) -> np.ndarray:
    """(*positions.shape, tables), read back from the tables: cheaper than hashing wide rows again."""
    distinct, numbers = np.unique(positions, return_inverse=True)
    keys = np.full((len(distinct), searcher.view.encoder.table_count), -2)
    for slab, base, segment in searcher.view.slabs:
        wanted = np.zeros(segment.rows, np.bool_)
        wanted[distinct[slice(*distinct.searchsorted([base, base + segment.rows]))] - base] = True
        in_slot = wanted.take(slab.blocks.positions[: slab.rows], mode="clip")
        entries = np.flatnonzero(np.concatenate([in_slot, in_slot.take(slab.members, mode="clip")]))
        rows = distinct.searchsorted(slab.blocks.positions[slab.slots(entries)].astype(np.int64) + base)
        keys[rows, entries // slab.rows] = slab.keys[slab.bounds.searchsorted(entries, "right") - 1]
        if searcher.window is not None:
            segment.release_tables()
    return keys[numbers].reshape(*positions.shape, -1)
