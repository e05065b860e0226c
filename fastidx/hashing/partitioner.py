"""What puts rows into buckets, and tells a query which buckets to probe."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from fastidx._util.state import State
from fastidx.arrays import Sketches
from fastidx.hashing.family import Family
from fastidx.hashing.quantizer import PcaQuantizer
from fastidx.kernels.cpu.search.score import Queries
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DevicePartitioner

# By the kind that a family names and the model stores. Imported when used, so that an index loads only its own.
_PARTITIONERS = {"voronoi": "kmeans.KMeansPartitioner", "lsh": "lsh.LshPartitioner"}


class Sampler(Protocol):
    """Rows spread over a whole collection; the same ones for the same count."""

    rows: int
    row_values: int

    def take(self, count: int) -> Vectors: ...

    def map(self, function: Callable[[Vectors], Any], count: int) -> list[Any]:
        """`function` of the sample a part at a time, and at least once."""


class Training(NamedTuple):
    """All that a partitioner may be fitted on."""

    family: Family
    shape: tuple[int, ...]
    sampler: Sampler
    quantizer: PcaQuantizer
    prefix_dimensions: int
    seed: int
    random: np.random.Generator
    threads: int


class Partitioner(Protocol):
    """Serial and safe to share between threads. A key is `table << 48 | bucket`."""

    family: Family  # with every option filled in
    buckets: int | None  # in each table, if they can be counted
    most_probes: int
    probe_cost: float  # rough nanoseconds to find one more bucket for a query
    scan_penalty: float  # how many times dearer a scan of all buckets is taken to be than it is

    @classmethod
    def centroid_count(cls, family: Family, rows: int) -> int:
        """How many centroids a row will meet, which decides whether its sketch gets a prefix."""

    @classmethod
    def train(cls, training: Training) -> Self: ...

    def assign(self, rows: Vectors, sketches: Sketches) -> np.ndarray:
        """(n, tables) int64 keys."""

    def probes(self, rows: Vectors, queries: Queries, count: int) -> np.ndarray:
        """(n, count) int64 keys, most promising first; negative ones are none."""

    def on_device(self) -> DevicePartitioner:
        """What does `assign` on a GPU."""

    def state(self) -> State: ...

    @classmethod
    def restore(cls, state: State, quantizer: PcaQuantizer) -> Self:
        """The reverse of `state`."""


def partitioner_class(kind: str) -> type[Partitioner]:
    module, name = _PARTITIONERS[kind].split(".")
    return getattr(importlib.import_module(f"fastidx.hashing.{module}"), name)
