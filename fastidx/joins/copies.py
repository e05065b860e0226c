"""Identical rows. A join takes them out first and puts them into its answer last, so any number of them is cheap."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.scrambling import scrambled
from fastidx._util.threads import spans
from fastidx.arrays import Matches, Nearest
from fastidx.ivf.sketches import StoredSketches
from fastidx.joins.probing import stored_batches
from fastidx.kernels.cpu.encode.checksums import fnv1a
from fastidx.search.execution import Stream
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Keys, Radius
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

_AT_ONCE = 1 << 16  # pairs, or slots of neighbours


class Copies(NamedTuple):
    """The rows that repeat an earlier one, their *original*, in the vector and the keys. They come by original."""

    originals: np.ndarray
    positions: np.ndarray
    distances: np.ndarray  # from the original: not 0 under dot, or for a zero row under cosine

    @classmethod
    def of(cls, searcher: Searcher, keys: Keys, ranks: np.ndarray | None = None) -> "Copies":
        """Rows are earlier by position, or by their `ranks`."""
        positions, digests = _maybe_repeated(searcher)
        codes = []
        if keys:
            order = KeyOrder.of(searcher.view, keys)
            has_keys = np.isin(positions, order.positions)
            positions, digests = positions[has_keys], digests[has_keys]
            codes = order.columns()
        for column in codes:
            digests = scrambled(digests ^ scrambled(column[positions]))
        by_digest = np.lexsort([positions if ranks is None else ranks[positions], digests])
        digests, positions = digests[by_digest], positions[by_digest]
        originals = positions[digests.searchsorted(digests)]
        (repeats,) = np.nonzero(positions != originals)
        repeats = repeats[originals[repeats].argsort(kind="stable")]
        originals, positions = originals[repeats], positions[repeats]
        distinct, places = np.unique(originals, return_inverse=True)
        distances = searcher.distances_between(originals, positions)
        alike = distances == searcher.distances_between(distinct, distinct)[places]
        for column in codes:
            alike &= column[originals] == column[positions]
        return cls(originals[alike], positions[alike], distances[alike])

    def are_pairs(self, asked: Radius) -> np.ndarray:
        """Which are duplicates of their original."""
        return (self.distances <= asked.radius) & (asked.keys.different is None)

    def earlier(self) -> np.ndarray:
        """For each, the number of earlier copies of its original."""
        return np.arange(len(self.originals)) - self.originals.searchsorted(self.originals)


def without(searcher: Searcher, positions: np.ndarray) -> Searcher:
    if not len(positions):
        return searcher
    others = np.ones(searcher.view.snapshot.bases[-1], np.bool_)
    others[positions] = False
    return searcher.within(searcher.view.only(others))


def with_pairs_of_copies(
    copies: Copies, asked: Radius, stream: Stream, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[Matches]:
    """A stream of the pairs of originals, as one of the pairs of all rows."""
    if not rows.start:
        first = (copies.earlier() == 0) & copies.are_pairs(asked)
        yield from _of_all_copies(copies, Matches(copies.originals, copies.originals, copies.distances).pick(first))
    for pairs in stream(searcher, rows, advance):
        yield from _of_all_copies(copies, pairs)


def _of_all_copies(copies: Copies, pairs: Matches) -> Iterator[Matches]:
    firsts = [copies.originals.searchsorted(side) for side in pairs[:2]]
    sizes = [
        copies.originals.searchsorted(side, "right") - first + 1 for side, first in zip(pairs, firsts, strict=False)
    ]
    stops = (sizes[0] * sizes[1]).cumsum()
    for span in spans(int(stops[-1]) if len(stops) else 0, _AT_ONCE):
        numbers = np.arange(span.start, span.stop)
        own = stops.searchsorted(numbers, "right")
        turns = np.divmod(stops[own] - 1 - numbers, sizes[1][own])  # 0 for the original, and then each copy
        left, right = (
            np.where(turn, copies.positions.take(first[own] + turn - 1, mode="clip"), side[own])
            for side, first, turn in zip(pairs, firsts, turns, strict=False)
        )
        once = (pairs.queries != pairs.positions)[own] | (left < right)
        yield Matches(np.minimum(left, right), np.maximum(left, right), pairs.distances[own]).pick(once)


class Surplus(NamedTuple):
    """The copies that are no row's neighbours, since k others come first. Each has those of the last of these."""

    positions: np.ndarray  # ascending
    models: np.ndarray  # for each, its row of `nearest`
    nearest: Nearest

    def merged(
        self, stream: Stream, searcher: Searcher, rows: range, advance: Advance
    ) -> Iterator[tuple[np.ndarray, Nearest]]:
        """A stream of (ascending positions, their neighbours), with the copies put in their places."""
        done = self._before(searcher, rows.start) if rows.start else 0
        for positions, nearest in stream(searcher, rows, advance):
            stop = int(self.positions.searchsorted(positions[-1]))
            yield from self._among(slice(done, stop), positions, nearest)
            done = stop
        rest = slice(done, self._before(searcher, rows.stop))
        yield from self._among(rest, self.positions[:0], self.nearest.pick(slice(0)))

    def _before(self, searcher: Searcher, number: int) -> int:
        if number == searcher.view.rows:
            return len(self.positions)
        return int(self.positions.searchsorted(searcher.view.positions(np.array([number]))[0]))

    def _among(self, own: slice, positions: np.ndarray, nearest: Nearest) -> Iterator[tuple[np.ndarray, Nearest]]:
        both, answers = np.append(positions, self.positions[own]), Nearest.joined([nearest, self.nearest])
        order, sources = both.argsort(), np.append(np.arange(len(positions)), self.models[own] + len(positions))
        for span in spans(len(both), _AT_ONCE // answers.positions.shape[1]):
            yield both[order[span]], answers.pick(sources[order[span]])


def _maybe_repeated(searcher: Searcher) -> tuple[np.ndarray, np.ndarray]:
    """(positions, uint64 digests that are the same for identical rows). Sketches rule most out with no vector read."""
    view, manifest = searcher.view, searcher.view.snapshot.manifest
    if view.rows and manifest.is_sketched and manifest.coerced_form != "bits":
        sketches = StoredSketches(searcher)
        positions, digests = _repeated(sketches.positions, sketches.digests())
        if manifest.form not in ("dense", "sparse"):
            return positions, digests
        positions.sort()
    else:
        positions = view.all_positions()
    parts = [_digests(rows) for _, rows in stored_batches(searcher, positions)]
    return _repeated(positions, np.concatenate([np.empty(0, np.int64), *parts]).view(np.uint64))


def _repeated(positions: np.ndarray, digests: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.sort(digests)
    repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if not len(repeated):
        return positions[:0], digests[:0]
    low = np.zeros(1 << 20, np.bool_)  # a search for every row would take several times as long as the sort
    low[repeated & np.uint64(len(low) - 1)] = True
    (rows,) = np.nonzero(low[digests & np.uint64(len(low) - 1)])
    rows = rows[repeated.take(repeated.searchsorted(digests[rows]), mode="clip") == digests[rows]]
    return positions[rows], digests[rows]


def _digests(rows: Vectors) -> np.ndarray:
    if not isinstance(rows, np.ndarray):
        return rows.fingerprints()  # type: ignore[attr-defined]
    out = np.empty(len(rows), np.int64)
    fnv1a(np.ascontiguousarray(rows).view(np.uint8).reshape(-1), np.arange(len(rows) + 1) * rows[0].nbytes, out)
    return out
