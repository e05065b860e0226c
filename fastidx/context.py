"""What one call may use, and the sizes that follow from that."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple

from fastidx._util.progress import Advance, bar
from fastidx._util.resources import memory_budget, thread_count

if TYPE_CHECKING:
    from fastidx.cluster.writing import ClusterWorkers

_CHUNK_BYTES = 1 << 23  # larger ones leave the cache before they are written; smaller ones cost Python [peers]
_SLAB_BYTES = 1 << 25  # larger slabs split fewer buckets; smaller ones let more of the writing overlap [scale]


class Context(NamedTuple):
    """The threads, memory, progress bars and machines of a call.

    Without `memory`, the maps of an index stay resident and working arrays keep to the default `budget`.
    """

    threads: int
    memory: int | None = None
    progress: bool | None = False
    device: str = "cpu"
    workers: ClusterWorkers | None = None
    model: Any = None  # that embeds texts, in place of the one that the index names

    @classmethod
    def checked(cls, threads: int | None, memory: int | str | None, progress: bool | None = False) -> Context:
        return cls(thread_count(threads), None if memory is None else memory_budget(memory), progress)

    @property
    def budget(self) -> int:
        return self.memory or memory_budget(None)

    def serial(self) -> Context:
        return self._replace(threads=1)

    def bar(self, stage: str, total: int | None, done: int = 0) -> AbstractContextManager[Advance]:
        return bar(self.progress, stage, total, done)

    def window(self, mapped_bytes: int) -> int | None:
        """The bytes of some maps that each thread may keep resident, or None if they all fit."""
        if self.memory is None or 2 * mapped_bytes <= self.memory:
            return None
        return max(1 << 20, self.memory // (4 * self.threads))

    @property
    def chunk_bytes(self) -> int:
        return min(_CHUNK_BYTES, self.budget // 16)

    def sort_rows(self, sketch_width: int, tables: int) -> int:
        """How many rows are hashed and sorted in memory at once, within half of the budget."""
        return max(16, self.budget // 2 // (sketch_width + 32 + 16 * tables))

    def slab_rows(self, sketch_width: int, tables: int) -> int:
        return max(16, min(_SLAB_BYTES, self.budget // 16) // (sketch_width + 16 + 32 * (tables - 1)))
