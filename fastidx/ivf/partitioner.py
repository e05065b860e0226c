"""What puts rows into buckets, and tells a query which buckets to probe."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np

from fastidx._util.state import State
from fastidx.arrays import Probes, Sketches
from fastidx.hashing.family import Family
from fastidx.kernels.cpu.search.score import Queries
from fastidx.quantizers.quantizer import PcaQuantizer
from fastidx.vectors.base import Vectors
from fastidx.views.samples import Sample

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DevicePartitioner

# By the kind that a family names and the model stores. Imported when used, so that an index loads only its own.
_PARTITIONERS = {"voronoi": "fastidx.ivf.kmeans:KMeansPartitioner", "lsh": "fastidx.hashing.lsh:LshPartitioner"}


class Training(NamedTuple):
    """All that a partitioner may be fitted on."""

    family: Family
    shape: tuple[int, ...]  # of a row as it is hashed, with packed bits one by one
    row_values: int  # that such a row is stored as
    scanned_width: int  # the bytes of a row in a bucket
    sample: Sample
    quantizer: PcaQuantizer
    seed: int
    random: np.random.Generator
    threads: int


class Prober(Protocol):
    """Tells queries which buckets to visit, in one view of an index."""

    def __call__(self, rows: Vectors, sketches: Sketches, queries: Queries, counts: np.ndarray, ordered: int) -> Probes:
        """The `counts` most promising buckets of each query, with the first `ordered` of them in order.

        Contrasts and densities are filled in only if some are ordered.
        """


class Partitioner(Protocol):
    """A way to put rows into buckets, which threads may share. A label is `table << 48 | bucket`."""

    family: Family  # with every option filled in
    buckets: int | None  # in each table, if they can be counted
    spills: bool  # each row is in a second bucket of its one table
    reads_rows: bool  # if not, sketches are all that it needs
    most_probes: int
    most_listed: int  # the buckets that are worth listing for a query before it is known how many it needs
    probe_cost: float  # rough nanoseconds to find one more bucket for a query
    scan_penalty: float  # how many times dearer a scan of all buckets is taken to be than it is

    @classmethod
    def train(cls, training: Training) -> Self: ...

    def assign(self, rows: Vectors, sketches: Sketches) -> np.ndarray:
        """(n, tables + spills) int64 labels. A second bucket is given as if it were in a second table."""

    def prober(self, density: float, densities_of: Callable[[np.ndarray], np.ndarray] | None) -> Prober:
        """For a view that holds this share of the stored rows; unless it is all, also that share for given labels."""

    def on_device(self) -> DevicePartitioner:
        """What does `assign` on a GPU."""

    def state(self) -> State: ...

    @classmethod
    def restore(cls, state: State, quantizer: PcaQuantizer) -> Self:
        """The reverse of `state`."""


def partitioner_class(kind: str) -> type[Partitioner]:
    return pkgutil.resolve_name(_PARTITIONERS[kind])
