"""The neighbour graph from all pairs inside overlapping buckets, and then the neighbours of neighbours.

The second step is one round of Dong, Charikar and Li, "Efficient K-Nearest Neighbor Graph Construction for Generic
Similarity Measures". A sample of rows is searched for thoroughly first, and each step gets the least effort that
serves the sample.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx import costs
from fastidx._util.progress import Advance
from fastidx._util.threads import map_spans, spans
from fastidx.arrays import Nearest, Sketches
from fastidx.costs import Costs
from fastidx.effort import EXACT, RECALLS, Effort
from fastidx.graph.lists import LINKS, NeighbourLists
from fastidx.ivf.candidates import in_batches, probing
from fastidx.ivf.kmeans import KMeansPartitioner
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.model import BucketModel
from fastidx.ivf.sketches import may_join_sketches
from fastidx.joins.probing import without_own
from fastidx.kernels.cpu.graph.neighbours import LIST_STEP, NO_ROW
from fastidx.kernels.cpu.runtime.memory import round_up
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.margins import are_foreign, floors_above, margin_terms
from fastidx.search.recall.tuner import Recall, cheapest, count_found
from fastidx.search.searcher import Searcher
from fastidx.store.scratch import gather
from fastidx.structures import effort_for
from fastidx.vectors.base import Vectors

_FEWEST_ROWS, _MOST_K, _MOST_RECALL = 1 << 15, 64, 0.98  # beyond these, a search for every row is quicker [joins]
_SAMPLED = 4000  # rows, for k = 1: more judge the recall better, and take longer [joins]
_TRUTH_MISSES = 0.005  # of the thorough search that stands for the truth [joins]
_TRIED = 5  # of each sampled row's neighbours, for the number of copies
_MOST_WALKS = 4
_WALK_GAIN = 1.1  # second neighbours make up for this many times the misses that are allowed [joins]
_DEPTH_SHARE = 0.3  # of the allowed misses, for sketches that rank too low: re-ranking against buckets [joins]
_WIDE_FLOOR = 1 / 12  # of the distance: a lower one serves more small topics, and searches for more usual rows [joins]
_RESULT_SLOTS = 1 << 20


class _Finish(NamedTuple):
    """The last step: whether second neighbours are offered, and how many candidates are measured."""

    walks: bool
    depth: int


class BucketGraph:
    """A neighbour graph in the making. `link` does most of the work, and `neighbours` gives the result."""

    def __init__(self, searcher: Searcher, k: int, recall: float, search: Effort) -> None:
        view, self._costs = searcher.view, Costs.of(searcher.view)
        self._searcher = searcher
        self._k = k
        self._recall = recall
        self._search = search._replace(rerank=search.rerank + 1)
        self._search_cost = BucketLayout.of(view).cost(search)
        self._thorough = effort_for(view, k + 1, RECALLS[-1])
        self._sample = view.spread(
            int(_SAMPLED / math.sqrt(k)), np.random.default_rng([view.snapshot.manifest.seed, 7])
        )
        self._walk_cost = LINKS**2 * (costs.SECOND_NEIGHBOUR + self._costs.per_scanned)

    @staticmethod
    def suits(searcher: Searcher, k: int, recall: float, search: Effort) -> bool:
        view = searcher.view
        if view.rows < _FEWEST_ROWS or k > _MOST_K or recall > _MOST_RECALL or search == EXACT:
            return False
        return may_join_sketches(searcher) and isinstance(BucketModel.of(view).partitioner, KMeansPartitioner)

    def link(self) -> bool:
        """False if a search for every row would cost less, or if the recall is out of reach."""
        queries = self._searcher.stored(self._sample)
        usual = ~are_foreign(self._terms(self._searcher.view.quantizer.sketch(queries)))  # the others are searched for
        queries, self._sample = queries[usual], self._sample[usual]
        truth = without_own(self._searcher.search(queries, self._k + 1, self._thorough)[0], self._sample)
        if (depth := self._sketch_depth(queries, truth)) is None:
            return False
        self._lists = NeighbourLists(self._searcher, round_up(max(3 * self._k // 2, depth), LIST_STEP))
        if (copies := self._copies_needed(truth)) is None:
            return False
        self._lists.link(copies)
        for walks in range(_MOST_WALKS):
            if walks:
                self._lists.walk()
            if (finish := self._cheapest_finish(queries, truth, depth)) is not None:
                self._blurred = self._lists.each_row(functools.partial(self._are_blurred, finish.depth))
                self._best = self._lists.finish(*finish)
                return True
        return False

    def _terms(self, sketches: Sketches) -> np.ndarray:
        return margin_terms(sketches, BucketLayout.of(self._searcher.view).rule(self._search).noise, 1.0, 1.0)

    def _are_blurred(self, depth: int, sketches: Sketches, distances: np.ndarray) -> np.ndarray:
        """Whether each row's floor is wide, and reaches past the `depth` of its list that is measured."""
        last = distances[:, min(max(depth, DIFFICULTY_RANK), distances.shape[1]) - 1]
        kth = np.minimum(distances[:, min(self._k, distances.shape[1]) - 1], last)
        floors = floors_above(kth - sketches.norms, self._terms(sketches))
        return (floors > _WIDE_FLOOR * last) & (kth + floors > last)

    def _sketch_depth(self, queries: Vectors, truth: Nearest) -> int | None:
        """How many of a row's best by sketch hold nearly all its neighbours."""
        most, thorough = 6 * self._k + 16, self._thorough._replace(margin=math.inf, rerank=6 * self._k + 17, care=0.0)
        searcher = self._searcher

        def ranked(batch: slice) -> np.ndarray:
            found = probing(searcher, queries[batch], self._k + 1, thorough).run()
            listed = (np.arange(most + 1) < found.counts[:, None]) & (
                found.positions[:, : most + 1] != self._sample[batch, None]
            )
            order = np.where(listed, found.scores[:, : most + 1], np.inf).argsort(axis=1, kind="stable")[:, :most]
            return np.take_along_axis(np.where(listed, found.positions[:, : most + 1], -1), order, 1)

        by_depth = self._recalls(queries, truth, np.concatenate(in_batches(searcher, ranked, len(queries), thorough)))
        enough = np.flatnonzero(by_depth >= min(by_depth[-1], 1 - _DEPTH_SHARE * (1 - self._recall)))
        return int(enough[0]) + 1 if by_depth[-1] >= (1 + self._recall) / 2 else None

    def _recalls(self, queries: Vectors, truth: Nearest, candidates: np.ndarray) -> np.ndarray:
        """For each number of the sample's first candidates, the recall. A negative position is none."""
        distances, used = np.full(candidates.shape, np.inf), candidates >= 0
        exact = self._searcher.measurer(queries)
        distances[used] = exact.of_pairs(np.nonzero(used)[0], candidates[used])
        found = np.stack([count_found(column[:, None], truth.distances) for column in distances.T], axis=1)
        return np.minimum(found.cumsum(axis=1), self._k).mean(axis=0) / self._k

    def _copies_needed(self, truth: Nearest) -> int | None:
        """The cheapest number of buckets for each row with which enough of the sample's neighbours share one."""
        overlaps = self._lists.overlaps(self._sample, truth.positions[:, :: -(-self._k // _TRIED)])
        # The misses that are allowed, and what makes up for them: more buckets can be cheaper than a walk.
        finishes = [((1 - self._recall) * (1 - _DEPTH_SHARE) - _TRUTH_MISSES, 0.0)]
        finishes += [((1 - self._recall) * _WALK_GAIN, self._walk_cost)] * (self._k <= LINKS)
        missed, products = np.array(list(overlaps)).T
        per_copy = costs.BUCKET_COPY + costs.LIST_PLACE * self._lists.depth
        linking = products * self._costs.per_scanned + np.arange(1, len(missed) + 1) * per_copy
        prices = np.array([linking + finish for _, finish in finishes])
        shares = np.array([1 + allowed - missed for allowed, _ in finishes])
        best = cheapest(np.where(prices < self._search_cost, prices, np.inf), Recall(shares, assured=shares), 1.0)
        return None if best is None else best[1] + 1

    def _cheapest_finish(self, queries: Vectors, truth: Nearest, depth: int) -> _Finish | None:
        numbers, most = self._lists.numbers_of(self._sample), max(2 * depth, self._lists.depth)
        entries = (self._lists.entries(numbers, walks, most) for walks in (False, True))
        shares = np.array([self._recalls(queries, truth, self._positions(own & NO_ROW)) for own in entries])
        prices = np.arange(most) * self._costs.per_reranked + np.array([[0], [self._walk_cost]])
        best = cheapest(prices, Recall(shares, assured=shares - _TRUTH_MISSES), self._recall)
        return None if best is None else _Finish(bool(best[0]), max(self._k, best[1] + 1))

    def _positions(self, numbers: np.ndarray) -> np.ndarray:
        return np.where(numbers == NO_ROW, -1, self._lists.positions.take(numbers, mode="clip"))

    def neighbours(self, searcher: Searcher, rows: range, advance: Advance) -> Iterator[tuple[np.ndarray, Nearest]]:
        """A stream of (positions, their nearest other rows), for this process."""
        row_bytes = 8 * searcher.view.snapshot.vectors.row_values + 32 * self._best.shape[1]
        # Under a budget each batch maps the vectors anew, so it had better be large.
        batch = max(1, (searcher.window or searcher.batch_bytes // 4) // row_bytes)
        held = batch * searcher.threads if searcher.window else searcher.context.budget // (4 * 16 * self._k)
        for part in spans(len(rows), held):
            positions = searcher.view.positions(np.arange(part.start, part.stop) + rows.start)
            nearest = self._nearest(positions, batch, advance)
            for span in spans(len(positions), _RESULT_SLOTS // self._k):
                yield positions[span], nearest.pick(span)

    def _nearest(self, positions: np.ndarray, batch: int, advance: Advance) -> Nearest:
        """Where all vectors stay mapped, rows go bucket by bucket, since near rows read the same candidates."""
        searcher, k, numbers = self._searcher, self._k, self._lists.numbers_of(positions)
        order = np.arange(len(numbers)) if searcher.window else numbers.argsort()
        nearest = Nearest(np.empty((len(numbers), k)), np.empty((len(numbers), k), np.int64))

        def answer(span: slice) -> None:
            own = positions[order[span]]
            candidates = self._positions(gather(self._best, numbers[order[span]]))
            queries, found, counts = searcher.stored(own), Nearest.empty(len(own), k), (candidates >= 0).sum(axis=1)
            counts[self._blurred[numbers[order[span]]]] = 0  # sketches cannot rank their candidates
            searcher.refine(queries, candidates, counts, found)
            if len(short := np.flatnonzero(counts < k)):
                serial = searcher.serial()
                found.put(short, without_own(serial.search(queries[short], k + 1, self._search)[0], own[short]))
            nearest.put(order[span], found)
            advance(len(own))

        map_spans(answer, len(order), batch, searcher.threads)
        return nearest
