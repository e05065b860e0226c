"""The sets of an index where they lie, for kernels to read in any order."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from fastidx._util.threads import map_threads
from fastidx.arrays import Sets
from fastidx.search.searcher import Searcher
from fastidx.store.vectors import StructuredVectors

Result = TypeVar("Result")
_SPAN_BYTES = 1 << 23  # of sets, that one thread reads at a time
_ROW_BYTES = 256  # that a row counts for beside its members


def holds_sets(searcher: Searcher) -> bool:
    """Whether its rows are sparse, and compared by Jaccard."""
    return searcher.view.snapshot.manifest.coerced_form == "sets" and searcher.view.metric.normalises


class StoredSets(NamedTuple):
    """Some sets of one index or two. Only sets of one group may match."""

    sets: Sets
    groups: np.ndarray  # int32
    positions: np.ndarray
    searchers: tuple[Searcher, ...]  # the first sets the budget

    @classmethod
    def of(cls, searcher: Searcher, groups: np.ndarray | None = None) -> Self:
        """The rows of the view but for empty ones. `groups` are by position, and negative for a row to leave out."""
        vectors, positions = searcher.view.snapshot.vectors, searcher.view.all_positions()
        assert isinstance(vectors, StructuredVectors)
        own = np.zeros(len(positions), np.int32) if groups is None else groups[positions].astype(np.int32)
        used = (vectors.sets.sizes[positions] > 0) & (own >= 0)
        return cls(vectors.sets.pick(positions[used]), own[used], positions[used], (searcher,))

    @property
    def rows(self) -> int:
        return len(self.positions)

    @property
    def window(self) -> int | None:
        return self.searchers[0].context.window(sum(own.view.snapshot.mapped_bytes for own in self.searchers))

    def pick(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(self.sets.pick(chosen), self.groups[chosen], self.positions[chosen], self.searchers)

    def after(self, other: Self) -> Self:
        """The other's sets, and then these."""
        arrays = (
            np.concatenate(pair) for pair in zip((*other.sets, *other[1:3]), (*self.sets, *self[1:3]), strict=True)
        )
        return type(self)(
            Sets(next(arrays), next(arrays)), next(arrays), next(arrays), self.searchers + other.searchers
        )

    def spans(self, most_bytes: int) -> list[slice]:
        """Of about so many bytes. Scattered sets count with what lies between them, which reading maps too."""
        gaps = np.minimum(np.abs(np.diff(self.sets.addresses, append=0)), most_bytes // 4)
        ends = (np.maximum(4 * self.sets.sizes.astype(np.int64), gaps) + _ROW_BYTES).cumsum()
        edges = [*np.flatnonzero(np.diff(ends // most_bytes, prepend=-1)).tolist(), self.rows]
        return list(map(slice, edges, edges[1:]))

    def map(self, work: Callable[[slice], Result]) -> list[Result]:
        """On all threads, a span at a time."""

        def released(span: slice) -> Result:
            result = work(span)
            self.release()
            return result

        return map_threads(
            released, self.spans(min(_SPAN_BYTES, self.window or _SPAN_BYTES)), self.searchers[0].threads
        )

    def release(self) -> None:
        for searcher in self.searchers if self.window else ():
            searcher.view.snapshot.release()
