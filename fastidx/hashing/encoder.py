"""Everything that an index fixes before it hashes a row: rows in, keys and sketches out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from fastidx._util.state import State, nested, section
from fastidx._util.threads import spans
from fastidx.arrays import Sketches
from fastidx.hashing.family import Family
from fastidx.hashing.kmeans import SAMPLE_ROWS_PER_CENTRE, Voronoi, default_buckets
from fastidx.hashing.preprocessor import Frame
from fastidx.hashing.quantizer import Sketcher, join_sketches
from fastidx.hashing.reducers import fit_reducer
from fastidx.kernels.cpu.search.score import Queries, as_queries
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.hashing.lsh import HashTables

_BASIS_ROWS = 4096
_FRAME_VALUES, _TABLE_VALUES = 1 << 19, 1 << 22
_WIDE_ROW_VALUES = 4096  # reading a sample of such rows is much of a build
_PREPARED_TILE_BYTES = 1 << 20


class Encoded(NamedTuple):
    keys: np.ndarray  # (n, tables) int64
    sketches: Sketches


class Sampler(Protocol):
    """Rows spread over a whole collection; the same ones for the same count."""

    rows: int
    row_values: int

    def take(self, count: int) -> Vectors: ...

    def map(self, function: Callable[[Vectors], Any], count: int) -> list[Any]:
        """`function` of the sample a part at a time, and at least once."""


class Encoder:
    """Serial and safe to share between threads. A row's result does not depend on the batch that it comes in."""

    def __init__(self, sketcher: Sketcher, tables: Voronoi | HashTables) -> None:
        self.sketcher, self.tables = sketcher, tables
        self.frame = sketcher.frame
        self.table_count = tables.family.tables or 1

    @classmethod
    def fit(
        cls, metric: str, family: Family, shape: Sequence[int], sampler: Sampler, seed: int, threads: int
    ) -> Encoder:
        from fastidx.hashing.pca import fit_sketch

        random = np.random.default_rng([seed, 1])
        few = sampler.take(min(1024, max(64, _FRAME_VALUES // sampler.row_values)))
        frame = Frame.fit(metric, few)
        reducer = fit_reducer(frame, few, shape, random)
        reduced = sampler.map(lambda rows: reducer.reduce(frame, rows, frame.factors(rows)), _BASIS_ROWS)
        buckets = 0 if family.recipe.projection else family.buckets or default_buckets(sampler.rows)
        basis, affinity, lead = fit_sketch(np.concatenate(reduced), buckets, random, threads)
        sketcher = Sketcher(frame, reducer, basis, affinity)
        if family.recipe.projection is not None:
            from fastidx.hashing.lsh import HashTables

            sample = frame.prepared(sampler.take(min(4096, max(64, _TABLE_VALUES // sampler.row_values))))
            return cls(sketcher, HashTables.fit(family, tuple(shape), sample, sampler.rows, seed, frame.gain))
        per_centre = SAMPLE_ROWS_PER_CENTRE // (2 if sampler.row_values > _WIDE_ROW_VALUES else 1)
        sketches = join_sketches(sampler.map(sketcher.sketch, per_centre * buckets))
        return cls(sketcher, Voronoi.fit(sketches, family.tables or 1, buckets, lead, metric, random, threads))

    def encode(self, rows: Vectors) -> Encoded:
        sketches = self.sketcher.sketch(rows)
        if isinstance(self.tables, Voronoi):
            return Encoded(self.tables.keys(sketches), sketches)
        return Encoded(self._on_prepared(self.tables.keys, rows), sketches)

    def probes(self, rows: Vectors, count: int, queries: Queries | None = None) -> np.ndarray:
        """(n, at most count) int64 keys, most promising first; negative ones are none. `queries` spares sketching."""
        tables, count = self.tables, min(count, self.tables.most_probes)
        if isinstance(tables, Voronoi):
            return tables.probes(queries or as_queries(self.sketcher.sketch(rows), 0.0), count)
        return self._on_prepared(lambda prepared: tables.probes(prepared, count), rows)

    def _on_prepared(self, function: Callable[[Vectors], np.ndarray], rows: Vectors) -> np.ndarray:
        tile = 1024 if not isinstance(rows, np.ndarray) else max(1, _PREPARED_TILE_BYTES // (64 * rows.shape[1])) * 16
        return np.concatenate([function(self.frame.prepared(rows[span])) for span in spans(len(rows), tile)])

    def state(self) -> State:
        return {**nested("sketch", self.sketcher.state()), **nested("tables", self.tables.state())}

    @classmethod
    def from_state(cls, state: State) -> Encoder:
        sketcher, tables = Sketcher.from_state(section("sketch", state)), section("tables", state)
        if tables.get("kind") == "voronoi":
            return cls(sketcher, Voronoi.from_state(tables))
        from fastidx.hashing.lsh import HashTables

        return cls(sketcher, HashTables.from_state(tables))
