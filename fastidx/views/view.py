"""The rows that a search may return: the live ones of a snapshot, or those of them that pass a filter."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from fastidx._util.lazy import Memo, cached_property
from fastidx._util.scrambling import scrambled
from fastidx._util.state import section
from fastidx.metrics import metric_named
from fastidx.quantizers.quantizer import PcaQuantizer
from fastidx.store.segment import Segment
from fastidx.store.snapshot import Snapshot

FEWEST_IN_COHORT = 32
_MOST_COHORTS = 4
_LEAST_SHARED = 1e-15  # less than one term adds, however common it is and however long its texts


class IndexView(Memo):
    """Some of the rows of a snapshot. A row's *number* is its place among them."""

    where: Any = None  # the filter that made this view, if one did

    def __init__(self, snapshot: Snapshot, masks: Sequence[np.ndarray | None] | None = None) -> None:
        """`masks` holds, for each segment, which of its rows count, or None for all."""
        self.snapshot, self.metric = snapshot, metric_named(snapshot.manifest.metric)
        self.masks = [segment.live for segment in snapshot.segments] if masks is None else masks
        sizes = (
            s.rows if m is None else int(np.count_nonzero(m))
            for s, m in zip(snapshot.segments, self.masks, strict=True)
        )
        self._firsts = np.cumsum([0, *sizes], dtype=np.int64)
        self.rows = int(self._firsts[-1])

    @property
    def quantizer(self) -> PcaQuantizer:
        snapshot = self.snapshot
        return snapshot.remembered(
            PcaQuantizer, lambda: PcaQuantizer.from_state(section("sketch", snapshot.model_state))
        )

    @property
    def farthest_hit(self) -> float:
        """Among texts, a row that shares no term with a query is no hit."""
        if not self.snapshot.manifest.has_terms:
            return math.inf
        return self.metric.from_products(0.0, 1.0, 1.0) - _LEAST_SHARED

    def narrowed(self, masks: Sequence[np.ndarray | None]) -> IndexView:
        """The rows that are in this view and in `masks` too."""
        both = [b if a is None else a if b is None else a & b for a, b in zip(self.masks, masks, strict=True)]
        return IndexView(self.snapshot, both)

    def only(self, positions: np.ndarray) -> IndexView:
        """The view's rows at these positions, or where this mask of all positions is true."""
        mask = np.zeros(self.snapshot.bases[-1], np.bool_)
        mask[positions] = True
        return self.narrowed(np.split(mask, self.snapshot.bases[1:-1])[: len(self.masks)])

    @cached_property
    def density(self) -> float:
        """The share of the stored rows that are in the view."""
        return self.rows / max(1, int(self.snapshot.bases[-1]))

    def position_batches(self, most: int) -> Iterator[np.ndarray]:
        """All positions in order, at most `most` at a time."""
        for segment, base, mask in self.used_segments():
            step = most if mask is None else max(most, 1 << 20)
            for start in range(0, segment.rows, step):
                stop = min(start + step, segment.rows)
                rows = np.arange(start, stop) if mask is None else np.flatnonzero(mask[start:stop]) + start
                for first in range(0, len(rows), most):
                    yield rows[first : first + most] + base

    def all_positions(self) -> np.ndarray:
        return self.positions(np.arange(self.rows))

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """The positions of the view's rows with these ascending numbers, counting from 0."""
        edges = numbers.searchsorted(self._firsts)
        parts = [np.empty(0, np.int64)]
        for index in np.flatnonzero(np.diff(edges)).tolist():
            rows = numbers[edges[index] : edges[index + 1]] - self._firsts[index]
            parts.append(
                (rows if self.masks[index] is None else self._members[index][rows]) + self.snapshot.bases[index]
            )
        return np.concatenate(parts)

    @cached_property
    def _members(self) -> dict[int, np.ndarray]:
        return {i: np.flatnonzero(mask).astype(np.uint32) for i, mask in enumerate(self.masks) if mask is not None}

    def spread(self, count: int, random: np.random.Generator, among: range | None = None) -> np.ndarray:
        """Ascending positions of `count` rows, or of all: one from each of that many equal stretches."""
        among = range(self.rows) if among is None else among
        edges = np.linspace(among.start, among.stop, min(count, len(among)) + 1).round().astype(np.int64)
        return self.positions(random.integers(edges[:-1], edges[1:]))

    def spread_half(
        self, count: int, random: np.random.Generator, held_out: bool, among: range | None = None
    ) -> np.ndarray:
        """`spread` within one half of the rows: those that models are fitted on, or those that are `held_out`.

        A row pulls a centroid towards itself, so one that was fitted on is easier to search for than a new query.
        """
        positions = self.spread(2 * count + 8 * math.isqrt(count), random, among)
        half = positions[scrambled(positions) % 2 == held_out]
        return half[np.linspace(0, len(half), min(count, len(half)), endpoint=False).astype(np.int64)]

    def rows_before(self, position: int) -> int:
        index = int(self.snapshot.bases.searchsorted(position, "right")) - 1
        inside = position - int(self.snapshot.bases[index])
        mask = self.masks[index] if inside else None
        return int(self._firsts[index]) + (inside if mask is None else int(np.count_nonzero(mask[:inside])))

    def cohorts(self) -> list[range]:
        """Row numbers of the newest cohorts, the older ones joined to the first. A handful of rows does not count."""
        starts = [0, *map(self.rows_before, self.snapshot.manifest.cohorts[1:][1 - _MOST_COHORTS :])]
        ranges = [range(*edges) for edges in zip(starts, [*starts[1:], self.rows], strict=True)]
        return [rows for rows in ranges if len(rows) >= FEWEST_IN_COHORT] or [range(self.rows)]

    def used_segments(self) -> Iterator[tuple[Segment, int, np.ndarray | None]]:
        """(a segment that has rows in the view, its first position, its mask)."""
        parts = zip(self.snapshot.segments, self.snapshot.bases.tolist(), self.masks, strict=False)
        return (part for part, size in zip(parts, np.diff(self._firsts), strict=True) if size)


class OfView(ABC):
    """Something that is worked out from a view once, and that the view then keeps."""

    @abstractmethod
    def __init__(self, view: IndexView) -> None: ...

    @classmethod
    def of(cls, view: IndexView) -> Self:
        try:
            return view.memo[cls]  # a single query notices the cost of a closure
        except (AttributeError, KeyError):
            pass
        return view.remembered(cls, lambda: cls(view))
