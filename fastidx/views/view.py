"""The rows that a search may return: the live ones of a snapshot, or those of them that pass a filter."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastidx._util.lazy import cached_property
from fastidx._util.scrambling import scrambled
from fastidx.arrays import BLOCK_ROWS
from fastidx.ivf.model import Encoder
from fastidx.ivf.partitioner import Prober
from fastidx.ivf.slabs import Slab
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.search.scan import directory_entry
from fastidx.metrics import metric_named
from fastidx.store.segment import Segment
from fastidx.store.snapshot import Snapshot

FEWEST_IN_COHORT = 32
_MOST_COHORTS = 4


class IndexView:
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
        self.key_orders: dict[Any, Any] = {}  # the rows sorted by the columns of `same` and `different`
        self.postings: list[Any] | None = None  # inverted lists of just these rows, once they have been made
        self.prepared: dict[Any, list[Any]] = {}  # for each kind of search, compiled calls that no thread is using

    @cached_property
    def encoder(self) -> Encoder:
        return Encoder.from_state(self.snapshot.model_state)

    def narrowed(self, masks: Sequence[np.ndarray | None]) -> IndexView:
        """The rows that are in this view and in `masks` too."""
        both = [b if a is None else a if b is None else a & b for a, b in zip(self.masks, masks, strict=True)]
        view = IndexView(self.snapshot, both)
        if self.snapshot.manifest.is_sketched:
            view.encoder = self.encoder
        return view

    def only(self, positions: np.ndarray) -> IndexView:
        """The view's rows at these positions, or where this mask of all positions is true."""
        mask = np.zeros(self.snapshot.bases[-1], np.bool_)
        mask[positions] = True
        return self.narrowed(np.split(mask, self.snapshot.bases[1:-1])[: len(self.masks)])

    @cached_property
    def slabs(self) -> list[tuple[Slab, int, Segment]]:
        """(a slab in which the other rows have an infinite bias, its segment's first position, its segment).

        Codes must be loaded before they are read.
        """
        for segment, _, _ in self.used_segments():
            segment.slabs_with_terms(self.encoder.width)
        return self.unloaded_slabs

    @cached_property
    def unloaded_slabs(self) -> list[tuple[Slab, int, Segment]]:
        """`slabs`, for a reader that loads the terms too."""
        slabs = []
        for segment, base, mask in self.used_segments():
            own = (segment.slabs if mask is None else segment.slabs_with_terms)(self.encoder.width)
            slabs += [(slab, base, segment) for slab in (own if mask is None else _masked(own, mask))]
        return slabs

    @cached_property
    def directory(self) -> np.ndarray:
        """Where the scan finds each of `slabs`, with the buckets whose rows lie side by side: the first table's."""
        entries = [
            directory_entry(s.blocks, s.keys[: s.bounds.searchsorted(s.rows)], s.bounds, b)
            for s, b, _ in self.unloaded_slabs
        ]
        return np.array(entries, np.int64)

    @cached_property
    def density(self) -> float:
        """The share of the stored rows that are in the view."""
        return self.rows / max(1, int(self.snapshot.bases[-1]))

    @cached_property
    def prober(self) -> Prober:
        return self.encoder.partitioner.prober(self.density, None if self.density == 1 else self._densities_of)

    def _densities_of(self, keys: np.ndarray) -> np.ndarray:
        """The `density` of each bucket with these ascending keys."""
        from fastidx.kernels.cpu.search.hiding import count_shown

        stored, shown = np.zeros((2, len(keys)))
        for segment in self.snapshot.segments:
            for slab in segment.slabs(self.encoder.width):
                stored += _totals(keys, slab.keys, np.diff(slab.bounds))
        for slab, _, _ in self.slabs:
            biases, counts = slab.blocks.biases, np.empty(len(slab.keys), np.int64)
            if len(slab.members):
                biases = np.concatenate([biases[slab.slots(np.arange(slab.bounds[-1]))], biases[:BLOCK_ROWS]])
            count_shown(biases, slab.bounds, counts)
            shown += _totals(keys, slab.keys, counts)
        return (shown / np.maximum(stored, 1)).astype(np.float32)

    @cached_property
    def largest_scale(self) -> float:
        """Of any sketch, in the view or not."""
        largest = 0.0
        for slab, _, segment in self.slabs:
            largest = max(largest, float(slab.blocks.scales.max()))
            segment.release_tables()
        return largest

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


def _totals(keys: np.ndarray, own: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The counts of `own` keys, at their places among the ascending `keys`. Added rows may have other keys."""
    places = keys.searchsorted(own).clip(max=len(keys) - 1)
    return np.bincount(places, counts * (keys[places] == own), len(keys))


def _masked(slabs: list[Slab], mask: np.ndarray) -> Iterator[Slab]:
    from fastidx.kernels.cpu.search.hiding import as_words, hide

    words = as_words(mask)
    for slab in slabs:
        biases = aligned_empty(slab.blocks.biases.shape, np.float32)
        hide(words, slab.blocks.positions, slab.blocks.biases, biases)
        yield slab._replace(blocks=slab.blocks._replace(biases=biases))
