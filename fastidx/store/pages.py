"""The checksums by page that a large file carries between its last record batch and Arrow's footer."""

from typing import NamedTuple, Self

import numpy as np

from fastidx.kernels.cpu.encode.checksums import PAGE_BYTES

LEAST_PAGED_BYTES = 1 << 18  # a smaller file is checked whole
PAGE_STEP = 4  # the pages are padded to a multiple of this


class Tail(NamedTuple):
    """What follows the checksums. Arrow's footer comes last."""

    salt: np.uint64  # a digest of the pages, so that those of another file do not pass
    headers: np.ndarray  # (batches, 2) int64: where the metadata before each record batch starts and stops

    def encode(self) -> bytes:
        return np.array([self.salt, len(self.headers)], "<u8").tobytes() + self.headers.astype("<i8").tobytes()

    @classmethod
    def decode(cls, data: memoryview) -> Self:
        salt, count = np.frombuffer(data, "<u8", 2)
        return cls(salt, np.frombuffer(data, "<i8", 2 * int(count), 16).reshape(-1, 2).copy())

    def checksums(self, sums: np.ndarray, pages: np.ndarray) -> np.ndarray:
        return sums + pages.astype(np.uint64) + self.salt


def tail_start(pages: int) -> int:
    return pages * (PAGE_BYTES + 8)
