"""One file of a source, and the rows to leave out of its copy."""

from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from fastidx.errors import InputError
from fastidx.sources.base import reading

BLOCK_BYTES = 1 << 20  # stays in the cache from the read to the write


class Shard(NamedTuple):
    """A file as its reader saw it."""

    path: str
    rows: int
    dropped: np.ndarray  # ascending numbers of rows within the file
    lines: np.ndarray | None = None  # in a text file, the line that each row starts on, from 1

    def kept(self, first: int, count: int) -> np.ndarray:
        return kept_among(self.dropped, first, count)

    def require_rows(self, found: int) -> None:
        if found != self.rows:
            raise self.changed()

    def changed(self) -> InputError:
        return InputError(
            f"{self.path} no longer holds the {self.rows:,} rows that were read: run again once it has stopped changing"
        )

    def blocks(self, stream: IO[bytes], size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """A failure to read is the input's, and must not pass for a failure to write."""
        with reading(self.path):
            while block := stream.read(size):
                yield block


def kept_among(dropped: np.ndarray, first: int, count: int) -> np.ndarray:
    """(count,) which of the rows from `first` on are not among the ascending `dropped`."""
    kept = np.ones(count, np.bool_)
    kept[dropped[slice(*dropped.searchsorted([first, first + count]))] - first] = False
    return kept
