"""The resources of one job, and the sizes that follow from its memory budget."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from fastidx._util.progress import Advance
from fastidx.store.manifest import FileEntry
from fastidx.store.snapshot import Snapshot

if TYPE_CHECKING:
    from fastidx.writing.ingest import Ingested, Intake

_CHUNK_BYTES = 1 << 23
_SLAB_BYTES = 1 << 25


class Workers(Protocol):
    """Other processes that store and hash a job's rows. Close each generator before the transaction sweeps."""

    def ingest(self, intake: Intake, job: Job, start: int, advance: Advance) -> Generator[Ingested]:
        """`ingest.ingest` from row `start` to the end."""

    def invert(
        self, snapshot: Snapshot, numbers: Sequence[int], version: int, job: Job, advance: Advance
    ) -> Generator[tuple[int, dict[str, FileEntry]]]:
        """(number, the files of its inverted lists) for each of these segments."""


@dataclass(frozen=True)
class Job:
    threads: int
    memory: int
    progress: bool | None = False
    device: str = "cpu"
    workers: Workers | None = None

    @property
    def chunk_bytes(self) -> int:
        return min(_CHUNK_BYTES, self.memory // 16)

    def sort_rows(self, sketch_width: int, tables: int) -> int:
        """How many rows are hashed and sorted in memory at once, within half of the budget."""
        return max(16, self.memory // 2 // (sketch_width + 32 + 16 * tables))

    def slab_rows(self, sketch_width: int, tables: int) -> int:
        return max(16, min(_SLAB_BYTES, self.memory // 16) // (sketch_width + 16 + 32 * (tables - 1)))
