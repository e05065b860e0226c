"""The collector of each query's k nearest rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from fastidx._util.scrambling import sampled_numbers
from fastidx.arrays import Nearest, Work
from fastidx.costs import FEWEST_CHECKED
from fastidx.effort import EXACT, Effort
from fastidx.search.options import DEFAULT_RECALL, SearchOptions, plan_for
from fastidx.search.recall.self_check import SelfCheck
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.search.keys.order import KeyRanges

_UNCHECKED_RAISE = 2.0  # for a key with too few queries to check, which must not pull its batch down [recall]


class Answer(NamedTuple):
    """The hits of a batch, what they took, and their recall if it was measured."""

    nearest: Nearest
    work: Work
    measured_recall: float | None = None


class KNearest(NamedTuple):
    """Collects the k nearest rows. Unless the `effort` has been settled, each batch plans and checks its own."""

    options: SearchOptions
    effort: Effort | None = None

    def collect(self, searcher: Searcher, queries: Vectors, allowed: KeyRanges | None = None) -> Answer:
        if allowed is not None:
            from fastidx.search.keys.pieces import keyed_nearest

            return Answer(*keyed_nearest(searcher, queries, allowed, self.options.k, self.in_part))
        effort, count = self.effort or plan_for(searcher, self.options, len(queries)), len(queries)
        if self.effort is None and self.checks(effort, count):
            return Answer(*self.check(searcher, lambda n: queries[sampled_numbers(count, n)], count).search(queries))
        return Answer(*searcher.search(queries, self.options.k, effort))

    def checks(self, effort: Effort, count: int | None) -> bool:
        return not self.options.is_by_hand and effort != EXACT and (count is None or count >= FEWEST_CHECKED)

    def check(self, searcher: Searcher, draw: Callable[[int], Vectors], count: int) -> SelfCheck:
        k, recall = self.options.k, self.options.recall or DEFAULT_RECALL
        return SelfCheck(searcher, draw, count, k, recall, plan_for(searcher, self.options, count))

    def in_part(self, searcher: Searcher, queries: Vectors) -> tuple[Nearest, Work]:
        """For some queries of a batch, in a view that was made for them."""
        effort = plan_for(searcher, self.options, len(queries))
        if self.checks(effort, None) and len(queries) < FEWEST_CHECKED:
            return searcher.search(queries, self.options.k, effort.raised(_UNCHECKED_RAISE))
        return self.collect(searcher, queries)[:2]
