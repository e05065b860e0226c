"""Finds each query's best rows by sketch, in two rounds of probing.

The first round scans a few of the most promising buckets. It gives each query a tight limit before most rows come,
and shows how many more buckets the query needs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastidx._util.ranges import cuts
from fastidx._util.threads import map_spans
from fastidx.arrays import Candidates, Probes, Sketches
from fastidx.effort import Effort
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.scanning import Scanner
from fastidx.kernels.cpu.search import adapting
from fastidx.kernels.cpu.search.margins import are_foreign, set_margins
from fastidx.kernels.cpu.search.scan import capacity, new_candidates, settle
from fastidx.kernels.cpu.search.score import as_bit_queries, as_queries
from fastidx.kernels.cpu.search.visits import skip_visited
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader

Result = TypeVar("Result")
Limits = Callable[[Sketches], np.ndarray]

_VISIT_BYTES = 32
_FEWEST_PER_THREAD = 8  # queries: waking a thread takes as long as answering them [peers]


class UnlikeRowsError(Exception):
    """Ends a search whose effort is likely to be raised."""


class Request(NamedTuple):
    """Some queries of a batch, and the effort to search for them with. A query can be in several requests."""

    numbers: np.ndarray  # ascending
    effort: Effort


class CandidateSearch:
    """The two rounds for one batch, on one thread. The first request is for all rows, and sets the first round of all.

    places: for each request, where its queries are in the arrays below.
    found: the best `depth` rows of each query that are within the rule's margin of its k-th.
    probes: (queries,) the number of buckets that each has visited.
    cautions: (queries,) how unlike the stored rows each looks, from 0 to 1.
    gave_up: (queries,) True for a foreign query, and where an exact search is cheaper than the probes that it needs.
    """

    def __init__(
        self, reader: ViewReader, rows: Vectors, k: int, requests: Sequence[Request], limits: Limits | None = None
    ) -> None:
        """Under `limits`, a score assumes the best of what the sketches leave out, so that it errs low."""
        self._layout = layout = BucketLayout.of(reader.view)
        self._rules, depths = [layout.rule(own) for _, own in requests], [own.rerank for _, own in requests]
        model, rule, depth = layout.model, self._rules[0], depths[0]
        self._row_numbers = np.concatenate([own for own, _ in requests])
        edges = np.cumsum([0, *(len(own) for own, _ in requests)]).tolist()
        self.places = list(map(slice, edges, edges[1:]))
        count = len(self._row_numbers)
        self._rows, self._rule, self._most_visits = rows, rule, reader.batch_bytes // _VISIT_BYTES
        self._k, self._numbers = min(k, depth), np.arange(count)
        self._sketches = model.quantizer.sketch(rows)
        scanned = model.scanned(rows, self._sketches)
        if count > len(rows):
            self._sketches = self._sketches.pick(self._row_numbers)
            scanned = scanned.pick(self._row_numbers) if model.packed_bytes else self._sketches
        residual_cosine = model.quantizer.residual_cosine if limits is None else 1.0
        self._queries = as_queries(self._sketches, residual_cosine, capped=reader.view.metric.euclidean)
        self._scanner = Scanner(reader, as_bit_queries(scanned) if model.packed_bytes else self._queries)
        repeats = bool(rule.first_probes) and model.label_count > 1
        self.found = new_candidates(count, first_rank(rule, k, depth), max(depths), repeats)
        for queries, own_rule, own_depth in zip(self.places, self._rules, depths, strict=True):
            self.found.depths[queries] = own_depth
            how = own_rule.margin, own_rule.care, own_rule.noise.for_k(k)
            set_margins(*how, scanned.pick(queries), self.found.margins[queries])
        if limits is not None:
            np.minimum(self.found.limits, limits(scanned), out=self.found.limits)
        self.probes, self.cautions = np.zeros(count, np.int64), np.zeros(count)
        self.gave_up = are_foreign(self.found.margins)
        self.found.limits[self.gave_up] = -np.inf

    def run(self, most_caution: float = 1.0) -> Candidates:
        """Raises UnlikeRowsError after the first round if the mean caution is above the most."""
        if self._rule.first_probes:
            listed = self.first_round()
            visited = self.probes.copy()
            for own, rule in zip(self.places, self._rules, strict=True):
                found = self.found.pick(own)
                adapting.adapt(rule, listed.pick(own), found, self._k, self.probes[own], self.cautions[own])
            if most_caution < 1 and self.cautions.mean() > most_caution:
                raise UnlikeRowsError
            self._second_round(listed, visited)
        else:
            self._visit_all(self._numbers[~self.gave_up], self.found)
        settle(self.found, self._k)
        return self.found

    def first_round(self) -> Probes:
        listed = self.listed(self._numbers, np.full(len(self._numbers), self._rule.listed), self._rule.ordered)
        adapting.count_first(self._rule, listed, self.probes)
        starts = listed.starts[:-1]
        self._scanner.visit(self._numbers, listed.labels, starts, starts + self.probes, self.found)
        return listed

    def listed(self, chosen: np.ndarray, counts: np.ndarray, ordered: int) -> Probes:
        """The `counts` most promising buckets of the chosen queries, with the first `ordered` of them in order."""
        rows = self._rows[self._row_numbers[chosen] if self._layout.partitioner.reads_rows else chosen[:0]]
        if len(chosen) == len(self._numbers):
            return self._layout.prober(rows, self._sketches, self._queries, counts, ordered)
        return self._layout.prober(rows, self._sketches.pick(chosen), self._queries.pick(chosen), counts, ordered)

    def _second_round(self, listed: Probes, visited: np.ndarray) -> None:
        rule = self._rule
        found = self.found._replace(rank=self._k) if rule.margin < np.inf else self.found
        self.probes[self.gave_up] = visited[self.gave_up]
        everywhere = self.probes >= rule.most
        longer, chosen = (
            np.flatnonzero(own & ~everywhere) for own in (self.probes > rule.listed, self.probes <= rule.listed)
        )
        labels, starts = listed.labels, listed.starts[chosen]
        starts, stops = starts + visited[chosen], starts + self.probes[chosen]
        for group in (longer[part] for part in cuts(self.probes[longer], self._most_visits)):
            more = self.listed(group, self.probes[group], 0)
            skip_visited(listed, visited, group, more)
            bounds = more.starts + len(labels)  # the first group shares its reads with the queries of short lists
            chosen, labels = np.append(chosen, group), np.append(labels, more.labels)
            self._scanner.visit(chosen, labels, np.append(starts, bounds[:-1]), np.append(stops, bounds[1:]), found)
            chosen = labels = starts = stops = group[:0]
        if len(chosen):
            self._scanner.visit(chosen, labels, starts, stops, found)
        if everywhere.any():
            found.counts[everywhere] = 0
            if self._layout.costs.exact < self._layout.costs.full_scan:
                self.gave_up, self.probes[everywhere] = self.gave_up | everywhere, visited[everywhere]
            else:
                self._visit_all(np.flatnonzero(everywhere), found)

    def _visit_all(self, chosen: np.ndarray, found: Candidates) -> None:
        self._scanner.visit_all(chosen, found._replace(seen=found.seen[:0]))
        self.probes[chosen] = self._layout.partitioner.most_probes


def first_rank(rule: adapting.Rule, k: int, depth: int) -> int:
    """Which of a query's best rows the first round takes its margin from."""
    return max(k, adapting.DIFFICULTY_RANK) if rule.margin < np.inf else depth


def probing(reader: ViewReader, rows: Vectors, k: int, effort: Effort, limits: Limits | None = None) -> CandidateSearch:
    return CandidateSearch(reader, rows, k, [Request(np.arange(len(rows)), effort)], limits)


def in_batches(reader: ViewReader, work: Callable[[slice], Result], count: int, effort: Effort) -> list[Result]:
    """Batches are as large as memory allows, since more queries then share each read of a bucket."""
    rule = BucketLayout.of(reader.view).rule(effort)
    converted = (8 if reader.window else 2) * reader.view.snapshot.vectors.row_values  # most queries need no copy
    query_bytes = 12 * capacity(effort.rerank) + _VISIT_BYTES * (rule.listed if rule.first_probes else 0) + converted
    threads = max(1, min(reader.threads, count // _FEWEST_PER_THREAD))
    batches = -(-count // (max(1, reader.batch_bytes // query_bytes) * threads)) * threads
    return map_spans(work, count, -(-count // max(1, batches)), threads)
