"""The resources of one job, and the sizes that follow from its memory budget."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fastidx._util.resources import memory_budget, thread_count
from fastidx.writing.backends import check_device

_CHUNK_BYTES = 1 << 23
_SLAB_BYTES = 1 << 25


@dataclass(frozen=True)
class Job:
    threads: int
    memory: int
    progress: bool | None = False
    device: str = "cpu"
    client: Any = None

    @property
    def chunk_bytes(self) -> int:
        return min(_CHUNK_BYTES, self.memory // 16)

    def piece_rows(self, sketch_width: int, tables: int) -> int:
        """How many rows are hashed and sorted in memory at once, within half of the budget."""
        return max(16, self.memory // 2 // (sketch_width + 32 + 16 * tables))

    def slab_rows(self, sketch_width: int, tables: int) -> int:
        return max(16, min(_SLAB_BYTES, self.memory // 16) // (sketch_width + 16 + 32 * (tables - 1)))


@contextlib.contextmanager
def started(
    threads: int | None, memory: int | str | None, progress: bool | None, device: str = "cpu", client: Any = None
) -> Iterator[Job]:
    """A job with its options checked and, for as long as it lasts, its cluster connected."""
    resources = thread_count(threads), memory_budget(memory), progress, device
    if client is None:
        check_device(device)
        yield Job(*resources)
        return
    from fastidx.cluster.connection import connected

    with connected(client) as live:
        yield Job(*resources, live)
