"""Finds the true neighbours of some queries, and how late a search would come to each.

An exact search would cost more than the rest of a build. So there, every sketch is scanned and a long list is
re-ranked; where neighbours turn up in the second half of the list, the list grows, up to an exact search.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import BUCKET_BITS, BUCKET_MASK, NO_POSITION, Nearest
from fastidx.costs import Costs
from fastidx.effort import ALL_BUCKETS, Effort
from fastidx.ivf.candidates import in_batches, probing
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.model import BucketModel
from fastidx.kernels.cpu.search.ranks import ABSENT, places_in
from fastidx.kernels.cpu.search.tree import SHORT_LIST
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

_GROWTH = 4  # of a list that is too short: fewer scans, or less re-ranking in vain [peers]
_FEWEST_QUERIES = 128  # that go on where sketches are of little use: a surer effort, or a quicker build [recall]
_LATER_RUNGS = 64


class GroundTruth(NamedTuple):
    """The true neighbours of some queries, and where their sketches rank."""

    nearest: Nearest
    sketch_ranks: np.ndarray  # (queries, k): each neighbour's place among all rows by sketch, or ABSENT
    sketch_scores: np.ndarray  # (queries, k): its score, or infinity
    rungs: np.ndarray  # some places in that order: all the first ones, then ever fewer
    rung_scores: np.ndarray  # (queries, rungs): the scores there, as far as they are known; then infinity


def find_ground_truth(searcher: Searcher, queries: Vectors, k: int, is_exact: bool) -> tuple[GroundTruth, np.ndarray]:
    """(the truth, the queries that it covers). If the sketches prove of little use, those are only some.

    Unless it `is_exact`, it bears a late neighbour in ten.
    """
    rows, costs, count = searcher.view.rows, Costs.of(searcher.view), len(queries)
    k, pending, covered = min(k, rows), np.arange(count), np.ones(count, np.bool_)
    depth = first_depth = min(rows, 4 * k + 16)
    rungs = np.unique(np.concatenate([np.arange(depth), np.geomspace(depth, rows, _LATER_RUNGS).astype(np.int64)]))
    scores, rung_scores = (np.full((count, size), np.inf, np.float32) for size in (k, len(rungs)))
    found = GroundTruth(Nearest.empty(count, k), np.full((count, k), ABSENT), scores, rungs, rung_scores)
    if is_exact:
        found.nearest.put(pending, searcher.exact(queries, k))
    while len(pending):
        # An exact search reads every row, which few queries share the cost of.
        last = depth < rows and depth * costs.per_reranked > costs.exact * (0.5 + 32 / len(pending))
        if last and not is_exact:
            found.nearest.put(pending, searcher.exact(queries[pending], k))
        _rank_to_depth(searcher, queries, pending, depth, last or is_exact, found)
        if last or depth == rows:
            break
        pending = pending[(found.sketch_ranks[pending] >= depth // 2).sum(axis=1) > k // 10]
        if 2 * len(pending) > covered.sum() > _FEWEST_QUERIES and depth > first_depth:
            covered = np.arange(count) % -(-count // _FEWEST_QUERIES) == 0
            pending = pending[covered[pending]]
        depth = min(rows, _GROWTH * depth)
    return found, covered


def _rank_to_depth(
    searcher: Searcher, queries: Vectors, chosen: np.ndarray, depth: int, exact: bool, out: GroundTruth
) -> None:
    k, rungs = out.sketch_ranks.shape[1], out.rungs[out.rungs < depth]

    def rank(batch: slice) -> None:
        numbers = chosen[batch]
        asked = queries[numbers]
        candidates = probing(searcher, asked, depth, Effort(ALL_BUCKETS, depth)).run()
        if not exact:
            nearest = Nearest.empty(len(numbers), k)
            searcher.refine(asked, candidates.positions, candidates.counts, nearest)
            out.nearest.put(numbers, nearest)
        unused = np.arange(depth + 1) >= candidates.counts[:, None]
        positions = np.where(unused, -1, candidates.positions[:, : depth + 1])
        scores = np.where(unused, np.inf, candidates.scores[:, : depth + 1])
        order = np.lexsort((positions, scores))
        ranks = places_in(np.take_along_axis(positions, order, 1), out.nearest.positions[numbers])
        scores = np.take_along_axis(scores, order, 1)
        out.sketch_ranks[numbers], out.rung_scores[numbers, : len(rungs)] = ranks, scores[:, rungs]
        out.sketch_scores[numbers] = np.take_along_axis(scores, np.minimum(ranks, depth), 1)

    in_batches(searcher, rank, len(chosen), Effort(ALL_BUCKETS, 2 * depth))


def probes_needed(searcher: Searcher, queries: Vectors, positions: np.ndarray, most: int) -> np.ndarray:
    """(queries, k): how many probes reach the row at each of a query's positions, up to `most`."""
    labels, label_count = _stored_labels(searcher, positions), BucketModel.of(searcher.view).label_count
    needed = np.where(positions == NO_POSITION, 0, most)
    pending, known = np.arange(len(positions)), 0

    def rank(batch: slice) -> None:
        numbers = pending[batch]
        search = probing(searcher, queries[numbers], 1, Effort(ALL_BUCKETS, 1))
        listed = search.listed(np.arange(len(numbers)), np.full(len(numbers), count), count).labels.reshape(-1, count)
        places = places_in(listed, labels[numbers].reshape(len(numbers), -1)).reshape(len(numbers), -1, label_count)
        # A longer list comes from a wider beam, which can find a bucket that a shorter one should have had.
        needed[numbers] = np.minimum(needed[numbers], np.maximum(places.min(axis=2), known) + 1)

    while len(pending) and known < most and np.mean(needed == most) > 5e-4:
        count = min(most, max(SHORT_LIST, known * 2))
        in_batches(searcher, rank, len(pending), Effort(min(count, most - 1), 0))
        pending, known = np.flatnonzero((needed == most).any(axis=1)), count
    return needed


def _stored_labels(searcher: Searcher, positions: np.ndarray) -> np.ndarray:
    """(*positions.shape, labels of a row), read back from the tables: cheaper than hashing wide rows again."""
    distinct, numbers = np.unique(positions, return_inverse=True)
    model = BucketModel.of(searcher.view)
    labels = np.full((len(distinct), model.label_count), -2)
    for slab, base, segment in BucketLayout.of(searcher.view).slabs:
        wanted = np.zeros(segment.rows, np.bool_)
        wanted[distinct[slice(*distinct.searchsorted([base, base + segment.rows]))] - base] = True
        in_slot = wanted.take(slab.blocks.positions[: slab.rows], mode="clip")
        entries = np.flatnonzero(np.concatenate([in_slot, in_slot.take(slab.members, mode="clip")]))
        rows = distinct.searchsorted(slab.blocks.positions[slab.slots(entries)].astype(np.int64) + base)
        listed, bounds = slab.lists()
        found = listed[bounds.searchsorted(entries, "right") - 1]
        labels[rows, found >> BUCKET_BITS] = found & BUCKET_MASK if model.partitioner.spills else found
        searcher.release(segment)
    return labels[numbers].reshape(*positions.shape, -1)
