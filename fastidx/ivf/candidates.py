"""Finds each query's best rows by sketch, in two rounds of probing.

The first round scans a few of the most promising buckets. It gives each query a tight limit before most rows come,
and shows how many more buckets the query needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastidx.arrays import Candidates, Probes, Sketches
from fastidx.ivf.effort import Costs
from fastidx.ivf.scanning import Scanner
from fastidx.kernels.cpu.search import effort
from fastidx.kernels.cpu.search.scan import new_candidates, settle
from fastidx.kernels.cpu.search.score import as_bit_queries, as_queries
from fastidx.kernels.cpu.search.visits import skip_visited
from fastidx.vectors.base import Vectors
from fastidx.views.view import IndexView

Limits = Callable[[Sketches], np.ndarray]

_VISIT_BYTES, _MOST_VISITS = 32, 1 << 20  # held at once


class UnlikeRowsError(Exception):
    """Ends a search whose effort is likely to be raised."""


class Share(NamedTuple):
    """Some rows of a batch, and the effort to search for them with. A row can be in several shares."""

    rows: np.ndarray  # their numbers
    rule: effort.Rule
    depth: int


class CandidateSearch:
    """Serial, for one batch of queries: those of each share in turn. The first share is all rows, and its rule sets
    the first round of all.

    places: for each share, where its queries are in the arrays below.
    found: the best `depth` rows of each query that are within the rule's margin of its k-th.
    probes: (queries,) the number of buckets that each has visited.
    cautions: (queries,) how unlike the stored rows each looks, from 0 to 1.
    gave_up: (queries,) True where an exact search would be cheaper than the probes that the query needs.
    """

    def __init__(
        self,
        view: IndexView,
        rows: Vectors,
        k: int,
        shares: Sequence[Share],
        window: int | None,
        limits: Limits | None = None,
    ) -> None:
        """Under `limits`, a score assumes the best of what the sketches leave out, so that it errs low."""
        encoder, (_, rule, depth) = view.encoder, shares[0]
        self._row_numbers, stops = np.concatenate([s.rows for s in shares]), np.cumsum([len(s.rows) for s in shares])
        self.places = [slice(stop - len(share.rows), stop) for share, stop in zip(shares, stops.tolist(), strict=True)]
        count = len(self._row_numbers)
        self._view, self._rows, self._rule, self._shares, self._window = view, rows, rule, shares, window
        self._k, self._numbers = min(k, depth), np.arange(count)
        self._sketches = encoder.quantizer.sketch(rows)
        scanned = encoder.scanned(rows, self._sketches)
        if count > len(rows):
            self._sketches = self._sketches.pick(self._row_numbers)
            scanned = scanned.pick(self._row_numbers) if encoder.packed_bytes else self._sketches
        residual_cosine = encoder.quantizer.residual_cosine if limits is None else 1.0
        self._queries = as_queries(self._sketches, residual_cosine, capped=view.metric.euclidean)
        self._scanner = Scanner(view, as_bit_queries(scanned) if encoder.packed_bytes else self._queries, window)
        repeats = bool(rule.first_probes) and encoder.key_count > 1
        self.found = new_candidates(count, first_rank(rule, k, depth), max(share.depth for share in shares), repeats)
        for queries, (_, own_rule, own_depth) in zip(self.places, shares, strict=True):
            self.found.depths[queries] = own_depth
            effort.begin(own_rule, scanned.pick(queries), self.found.pick(queries))
        if limits is not None:
            np.minimum(self.found.limits, limits(scanned), out=self.found.limits)
        self.probes, self.cautions, self.gave_up = np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.bool_)

    def run(self, most_caution: float = 1.0) -> Candidates:
        """Raises UnlikeRowsError after the first round if the mean caution is above the most."""
        if self._rule.first_probes:
            listed = self.first_round()
            visited = self.probes.copy()
            for own, (_, rule, _) in zip(self.places, self._shares, strict=True):
                found = self.found.pick(own)
                effort.adapt(rule, listed.pick(own), found, self._k, self.probes[own], self.cautions[own])
            if most_caution < 1 and self.cautions.mean() > most_caution:
                raise UnlikeRowsError
            self._second_round(listed, visited)
        else:
            self._visit_all(self._numbers, self.found)
        settle(self.found, self._k)
        return self.found

    def first_round(self) -> Probes:
        listed = self.listed(self._numbers, np.full(len(self._numbers), self._rule.listed), self._rule.ordered)
        effort.count_first(self._rule, listed, self.probes)
        starts = listed.starts[:-1]
        self._scanner.visit(self._numbers, listed.keys, starts, starts + self.probes, self.found)
        return listed

    def listed(self, chosen: np.ndarray, counts: np.ndarray, ordered: int) -> Probes:
        """The `counts` most promising buckets of the chosen queries, with the first `ordered` of them in order."""
        rows = self._rows[self._row_numbers[chosen] if self._view.encoder.partitioner.reads_rows else chosen[:0]]
        if len(chosen) == len(self._numbers):
            return self._view.prober(rows, self._sketches, self._queries, counts, ordered)
        return self._view.prober(rows, self._sketches.pick(chosen), self._queries.pick(chosen), counts, ordered)

    def _second_round(self, listed: Probes, visited: np.ndarray) -> None:
        rule = self._rule
        found = self.found._replace(rank=self._k) if rule.margin < np.inf else self.found
        everywhere = self.probes >= rule.most
        longer = (self.probes > rule.listed) & ~everywhere
        chosen = np.flatnonzero(~longer & ~everywhere)
        keys, starts = listed.keys, listed.starts[chosen]
        starts, stops = starts + visited[chosen], starts + self.probes[chosen]
        for group in self._groups(np.flatnonzero(longer)):
            more = self.listed(group, self.probes[group], 0)
            skip_visited(listed, visited, group, more)
            bounds = more.starts + len(keys)  # the first group shares its reads with the queries of short lists
            chosen, keys = np.append(chosen, group), np.append(keys, more.keys)
            self._scanner.visit(chosen, keys, np.append(starts, bounds[:-1]), np.append(stops, bounds[1:]), found)
            chosen = keys = starts = stops = group[:0]
        if len(chosen):
            self._scanner.visit(chosen, keys, starts, stops, found)
        if everywhere.any():
            found.counts[everywhere] = 0
            if Costs(self._view).prefers_exact:
                self.gave_up, self.probes[everywhere] = everywhere, visited[everywhere]
            else:
                self._visit_all(np.flatnonzero(everywhere), found)

    def _groups(self, queries: np.ndarray) -> list[np.ndarray]:
        most = min(_MOST_VISITS, (self._window or _MOST_VISITS * _VISIT_BYTES) // _VISIT_BYTES)
        return (
            np.split(queries, np.flatnonzero(np.diff(self.probes[queries].cumsum() // most)) + 1)
            if len(queries)
            else []
        )

    def _visit_all(self, chosen: np.ndarray, found: Candidates) -> None:
        self._scanner.visit_all(chosen, found._replace(seen=found.seen[:0]))
        self.probes[chosen] = self._view.encoder.partitioner.most_probes


def first_rank(rule: effort.Rule, k: int, depth: int) -> int:
    """Which of a query's best rows the first round takes its margin from."""
    return max(k, effort.DIFFICULTY_RANK) if rule.margin < np.inf else depth
