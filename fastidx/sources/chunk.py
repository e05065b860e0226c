"""Consecutive rows of a source, and where they came from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa

from fastidx._util import memory_maps
from fastidx.vectors.base import Vectors

Faults = dict[int, str]  # row in the chunk -> why it cannot be read


@dataclass(frozen=True)
class Chunk:
    """Rows listed in `faults` hold zeros and keep their place. NaN and infinity pass through."""

    vectors: Vectors
    origin: str  # the file or object, for messages
    first: int  # number of the first row within the origin
    ids: pa.Array | None = None
    kept: pa.RecordBatch | None = None
    faults: Faults = field(default_factory=dict)
    location: tuple[str, int] | None = None  # path and offset, when `vectors` is exactly the bytes there
    lines: np.ndarray | None = None  # each row's line in a text file
    mapped: tuple[pa.Buffer, ...] = ()  # the parts of a shared file mapping that the rows were read from

    def __len__(self) -> int:
        return len(self.vectors)

    def describe(self, row: int) -> str:
        if self.lines is not None:
            return f"{self.origin}, line {self.lines[row]}"
        return f"{self.origin}, row {self.first + row}"

    def release(self) -> None:
        """Stop counting the mapped pages as resident. The chunk stays valid."""
        for buffer in self.mapped:
            memory_maps.release(buffer)

    def with_faults(self, faults: Faults) -> Self:
        """Add faults, and zero their rows."""
        if not faults:
            return self
        if isinstance(self.vectors, np.ndarray):
            vectors = self.vectors.copy()
            vectors[list(faults)] = 0
            return replace(self, vectors=vectors, faults=faults | self.faults, location=None)
        factors = np.ones(len(self), np.float32)
        factors[list(faults)] = 0
        return replace(self, vectors=self.vectors.scaled(factors), faults=faults | self.faults)

    def part(self, start: int, stop: int) -> Self:
        if start == 0 and stop >= len(self):
            return self
        rows = slice(start, stop)
        return replace(
            self,
            vectors=self.vectors[rows],
            first=self.first + start,
            ids=None if self.ids is None else self.ids[rows],
            kept=None if self.kept is None else self.kept[rows],
            faults={row - start: why for row, why in self.faults.items() if start <= row < stop},
            location=self.location and (self.location[0], self.location[1] + self.vectors[:start].nbytes),
            lines=None if self.lines is None else self.lines[rows],
        )


def rows_between(chunks: Iterable[Chunk], chunk_bytes: int, start: int, stop: int | None) -> Iterator[Chunk]:
    """Rows [start, stop) of the chunks of one origin, split where they exceed `chunk_bytes`."""
    for chunk in chunks:
        end = len(chunk) if stop is None else min(len(chunk), stop - chunk.first)
        step = max(1, chunk_bytes * len(chunk) // max(1, chunk.vectors.nbytes))
        for row in range(max(0, start - chunk.first), end, step):
            yield chunk.part(row, min(row + step, end))
        if stop is not None and chunk.first + len(chunk) >= stop:
            return
