"""The groups of arrays that the search kernels work on. Importing this does not load Numba."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

BLOCK_ROWS = 16
WIDEST_SKETCH = 512
SHORTLIST = 2 * BLOCK_ROWS  # the centroids that a row meets in full, where it does not meet all
CODE_BIAS = 128  # stored codes are unsigned, as the byte multiply instructions want one operand to be
NO_POSITION = np.iinfo(np.int64).max
BUCKET_BITS = 48  # a key is table << BUCKET_BITS | bucket
BUCKET_MASK = (1 << BUCKET_BITS) - 1


class Sketches(NamedTuple):
    """Rows as `scale * codes`, one after another."""

    codes: np.ndarray  # (n, width) int8
    scales: np.ndarray  # (n,) float32
    norms: np.ndarray  # (n,) float32, squared: that of the quantised sketch plus residual²
    residuals: np.ndarray  # (n,) float32, the length of what the sketch leaves out

    @classmethod
    def empty(cls, count: int, width: int) -> Sketches:
        return cls(np.empty((count, width), np.int8), *(np.empty(count, np.float32) for _ in range(3)))

    def pick(self, rows: slice | np.ndarray) -> Sketches:
        return Sketches(*(field[rows] for field in self))


class Blocks(NamedTuple):
    """Sketches interleaved 16 rows to a block, so that one vector holds four codes of each row."""

    codes: np.ndarray  # (blocks * width * 16,) uint8, as (blocks, width / 4, 16, 4)
    scales: np.ndarray  # (blocks * 16,) float32
    biases: np.ndarray  # (blocks * 16,) float32, the row's own part of a score; infinity hides the row
    residuals: np.ndarray  # (blocks * 16,) float32
    positions: np.ndarray  # (blocks * 16,) uint32, the row's place in its segment


class Visits(NamedTuple):
    """Which queries scan which bucket."""

    keys: np.ndarray  # (buckets,) int64
    starts: np.ndarray  # (buckets,) int64, into `queries`
    stops: np.ndarray  # (buckets,) int64
    queries: np.ndarray  # (visits,) int64


class Candidates(NamedTuple):
    """Each query's best rows so far by sketch, in no order."""

    scores: np.ndarray  # (queries, capacity) float32
    positions: np.ndarray  # (queries, capacity) int64
    counts: np.ndarray  # (queries,) int64
    limits: np.ndarray  # (queries,) float32: a score above this is of no use
    seen: np.ndarray  # int64 scratch table for dropping repeats; empty where a row cannot come twice


class Nearest(NamedTuple):
    """Each query's best rows by exact distance: a max-heap while it is filled, then sorted."""

    distances: np.ndarray  # (queries, k) float64
    positions: np.ndarray  # (queries, k) int64, NO_POSITION in an unused slot

    @classmethod
    def empty(cls, count: int, k: int, radius: float = np.inf) -> Nearest:
        distances, positions = np.empty((count, k)), np.empty((count, k), np.int64)
        distances.fill(radius)
        positions.fill(NO_POSITION)
        return cls(distances, positions)

    def pick(self, queries: slice | np.ndarray) -> Nearest:
        return Nearest(self.distances[queries], self.positions[queries])

    def put(self, queries: slice | np.ndarray, found: Nearest) -> None:
        self.distances[queries], self.positions[queries] = found


class Runs(NamedTuple):
    """Where the stored vectors lie: stretches of consecutive positions, each contiguous in memory."""

    starts: np.ndarray  # (runs + 1,) int64 positions
    addresses: np.ndarray  # (runs,) int64
