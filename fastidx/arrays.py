"""The groups of arrays that the search kernels work on. Importing this does not load Numba."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

BLOCK_ROWS = 16
WIDEST_BEAM = 20
WIDEST_SKETCH = 512
CODE_BIAS = 128  # stored codes are unsigned, as the byte multiply instructions want one operand to be
NO_POSITION = np.iinfo(np.int64).max
BUCKET_BITS = 48  # a bucket's label, which is its `key` on disk, is table << BUCKET_BITS | bucket
BUCKET_MASK = (1 << BUCKET_BITS) - 1


class Sketches(NamedTuple):
    """Rows as `scale * codes`, one after another."""

    codes: np.ndarray  # (n, width) int8
    scales: np.ndarray  # (n,) float32
    norms: np.ndarray  # (n,) float32, squared: that of the quantised sketch plus residual²
    residuals: np.ndarray  # (n,) float32, the length of what the sketch leaves out

    @classmethod
    def empty(cls, count: int, width: int) -> Self:
        return cls(np.empty((count, width), np.int8), *(np.empty(count, np.float32) for _ in range(3)))

    def pick(self, rows: slice | np.ndarray) -> Self:
        return type(self)(*(field[rows] for field in self))


class Blocks(NamedTuple):
    """Sketches interleaved 16 rows to a block, so that one vector holds four codes of each row."""

    codes: np.ndarray  # (blocks * width * 16,) uint8, as (blocks, width / 4, 16, 4)
    scales: np.ndarray  # (blocks * 16,) float32
    biases: np.ndarray  # (blocks * 16,) float32, the row's own part of a score; infinity hides the row
    residuals: np.ndarray  # (blocks * 16,) float32
    positions: np.ndarray  # (blocks * 16,) uint32, the row's place in its segment


class Visits(NamedTuple):
    """Which queries scan which bucket."""

    labels: np.ndarray  # (buckets,) int64
    starts: np.ndarray  # (buckets,) int64, into `queries`
    stops: np.ndarray  # (buckets,) int64
    queries: np.ndarray  # (visits,) int64


class Tree(NamedTuple):
    """Centroids in levels. Node i's children are blocks [bounds[i], bounds[i + 1]); table t's root is node t."""

    centroids: Blocks  # a position is the child's node, or on the last level its leaf: table * buckets + bucket
    bounds: np.ndarray  # (nodes + 1,) int64
    levels: int
    beam: int  # the nodes that a row follows on each level, up to WIDEST_BEAM


class Probes(NamedTuple):
    """The buckets that each query may visit."""

    labels: np.ndarray  # (starts[-1],) int64; negative ones are none
    starts: np.ndarray  # (queries + 1,) int64, into `labels`
    contrasts: np.ndarray  # (queries,) float32: how much better the best buckets score than many others
    densities: np.ndarray  # (queries,) float32: the share of the rows in the best buckets that may be returned
    gaps: np.ndarray  # (queries, groups) float32: how much worse than its best bucket the best of each group scores

    @classmethod
    def empty(cls, counts: np.ndarray, groups: int = 0) -> Self:
        starts = np.zeros(len(counts) + 1, np.int64)
        np.cumsum(counts, out=starts[1:])
        contrasts, densities = np.empty((2, len(counts)), np.float32)
        return cls(
            np.empty(starts[-1], np.int64), starts, contrasts, densities, np.empty((len(counts), groups), np.float32)
        )

    def pick(self, queries: slice) -> Self:
        starts = self.starts[queries.start : queries.stop + 1]
        return type(self)(self.labels, starts, self.contrasts[queries], self.densities[queries], self.gaps[queries])


class Candidates(NamedTuple):
    """Each query's best rows so far by sketch, in no order.

    A row is worth keeping if it is within the query's depth, and within a margin of its `rank`-th best.
    """

    scores: np.ndarray  # (queries, capacity) float32
    positions: np.ndarray  # (queries, capacity) int64
    counts: np.ndarray  # (queries,) int64
    limits: np.ndarray  # (queries,) float32: a score above this is of no use
    crowded: np.ndarray  # (queries,) int64: the count above which the limit is tightened
    margins: np.ndarray  # (queries, MARGIN_TERMS) float32, as `margins.py` has them
    scanned: np.ndarray  # (queries,) int64
    depths: np.ndarray  # (queries,) int64
    seen: np.ndarray  # int64 scratch table for dropping repeats; empty where a row cannot come twice
    rank: int

    def pick(self, queries: slice) -> Self:
        fields: list[Any] = [field[queries] for field in self[:-2]]
        return type(self)._make([*fields, self.seen, self.rank])


class Stop(NamedTuple):
    """When a walk on the graph ends."""

    reach: float
    caution_start: float  # the squared distance of the tenth row, over the query's squared length
    caution_stop: float
    most_hops: int


class Nearest(NamedTuple):
    """Each query's best rows by exact distance: a max-heap while it is filled, then sorted."""

    distances: np.ndarray  # (queries, k) float64
    positions: np.ndarray  # (queries, k) int64, NO_POSITION in an unused slot

    @classmethod
    def empty(cls, count: int, k: int, radius: float = np.inf) -> Self:
        distances, positions = np.empty((count, k)), np.empty((count, k), np.int64)
        distances.fill(radius)
        positions.fill(NO_POSITION)
        return cls(distances, positions)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def pick(self, queries: slice | np.ndarray) -> Self:
        return type(self)(self.distances[queries], self.positions[queries])

    def put(self, queries: slice | np.ndarray, found: Self) -> None:
        self.distances[queries], self.positions[queries] = found

    def within(self, radius: float) -> Self:
        """With the slots of all further rows unused."""
        if radius == np.inf:
            return self
        far = self.distances > radius
        return type(self)(np.where(far, np.inf, self.distances), np.where(far, NO_POSITION, self.positions))


class Exclusions(NamedTuple):
    """The rows that each query must not return: positions[start:stop], which ascend."""

    starts: np.ndarray  # (queries,) int64
    stops: np.ndarray  # (queries,) int64
    positions: np.ndarray  # int64

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count, np.int64), np.zeros(count, np.int64), np.empty(0, np.int64))

    @property
    def sizes(self) -> np.ndarray:
        return self.stops - self.starts

    def pick(self, queries: np.ndarray) -> Self:
        return type(self)(self.starts[queries], self.stops[queries], self.positions)


class Matches(NamedTuple):
    """Rows within a radius of queries. In a join, a query is a stored row, and is named by its position."""

    queries: np.ndarray  # (matches,) int64
    positions: np.ndarray  # (matches,) int64
    distances: np.ndarray  # (matches,) float64

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        none = np.empty(0, np.int64)
        return cls(*map(np.concatenate, zip((none, none, np.empty(0)), *parts, strict=True)))

    def pick(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(field[chosen] for field in self))


class Work(NamedTuple):
    """What a search did, summed over its queries."""

    probes: float = 0
    scanned: float = 0
    reranked: float = 0
    exact: float = 0  # the queries that were answered exactly
    walked: float = 0  # and those that the graph answered

    def plus(self, *others: Self) -> Self:
        return type(self)(*map(sum, zip(self, *others, strict=True)))


class Runs(NamedTuple):
    """Where the stored vectors lie: stretches of consecutive positions, each contiguous in memory."""

    starts: np.ndarray  # (runs + 1,) int64 positions
    addresses: np.ndarray  # (runs,) int64; for sparse and factored rows (runs, some), as their kernels describe


class Sets(NamedTuple):
    """Where some sets lie in memory, each as ascending int32."""

    addresses: np.ndarray  # (sets,) int64
    sizes: np.ndarray  # (sets,) int32

    def pick(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(self.addresses[chosen], self.sizes[chosen])


class Ragged(NamedTuple):
    """Rows of any lengths, one after another. Row i is items[offsets[i] : offsets[i + 1]]."""

    offsets: np.ndarray  # (rows + 1,) int64
    items: np.ndarray

    @classmethod
    def empty(cls, rows: int, items: int, dtype: Any) -> Self:
        """From Arrow's pool, which keeps its pages. NumPy would have the system clear new ones for every chunk."""
        memory = pa.allocate_buffer(items * np.dtype(dtype).itemsize)
        return cls(np.zeros(rows + 1, np.int64), np.frombuffer(memory, dtype))


POSTINGS_ROWS = 1 << 15  # the most in one `Postings`: their sums stay in the second-level cache


class Postings(NamedTuple):
    """The inverted lists of some sparse rows. List i is entries [bounds[i], bounds[i + 1]), and a slot is a row.

    A weight is a row's value times `unit`, or divided by the row's length if the metric ignores that.
    """

    columns: np.ndarray  # (lists,) int32, ascending
    bounds: np.ndarray  # (lists + 1,) int64
    slots: np.ndarray  # (entries,) uint16
    weights: np.ndarray  # (entries,) float32
    lengths: np.ndarray  # (rows rounded up to 16,) float32: of each row's weights
    common_lengths: np.ndarray  # the same over the common lists alone; -infinity hides the row
    common_size: int  # a list with this many entries is common
    unit: float


class Found(NamedTuple):
    """What a structure has found for each of some queries, and what that took."""

    nearest: Nearest
    work: np.ndarray  # (3, queries) int64: the buckets visited, the sketches scored and the exact distances taken
    gave_up: np.ndarray  # (queries,) True where another way would be cheaper than what the query needs
    cautions: np.ndarray  # (queries,) how unlike the stored rows each looks, from 0 to 1

    @classmethod
    def empty(cls, count: int, k: int, radius: float = np.inf) -> Self:
        work = np.zeros((3, count), np.int64)
        return cls(Nearest.empty(count, k, radius), work, np.zeros(count, np.bool_), np.zeros(count))

    def pick(self, queries: slice | np.ndarray) -> Self:
        return type(self)(
            self.nearest.pick(queries), self.work[:, queries], self.gave_up[queries], self.cautions[queries]
        )
