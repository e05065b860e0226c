"""Everything that an index fixes before it hashes a row: rows in, labels and sketches out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastidx._util.state import State, nested, section
from fastidx.arrays import WIDEST_SKETCH, Sketches
from fastidx.hashing.family import Family
from fastidx.ivf.partitioner import Partitioner, Training, partitioner_class
from fastidx.kernels.cpu.runtime.memory import round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.search.bits import as_sketches
from fastidx.metrics import Metric
from fastidx.quantizers.preprocessor import Preprocessor, expand
from fastidx.quantizers.quantizer import PcaQuantizer
from fastidx.quantizers.reducers import Projected, fit_reducer
from fastidx.vectors.base import Vectors
from fastidx.views.samples import Sample
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DeviceEncoder

_BASIS_ROWS = 4096  # more give a truer basis, and a longer build [peers]
_PREPROCESSOR_VALUES = 1 << 19
_MOST_EXPANDED = 1 << 17  # values of a tensor: past this, its factors are sketched sooner [forms]
_WIDEST_FOR_BITS = 192  # a sketch that only chooses buckets gains little from more [forms]


class Encoded(NamedTuple):
    """The buckets of some rows, and what those hold of them."""

    labels: np.ndarray  # (n, label_count) int64
    sketches: Sketches


class BucketModel:
    """A quantizer and a partitioner. Threads may share it, and a row's result does not depend on its batch."""

    def __init__(self, quantizer: PcaQuantizer, partitioner: Partitioner, packed_bytes: int = 0) -> None:
        """Rows of `packed_bytes` of bits are scanned as they are, and their sketches only choose their buckets."""
        self.quantizer, self.partitioner, self.packed_bytes = quantizer, partitioner, packed_bytes
        self.preprocessor = quantizer.preprocessor
        self.width = _scanned_width(quantizer, packed_bytes)
        self.table_count = partitioner.family.tables or 1
        self.label_count = self.table_count + partitioner.spills  # of each row

    @classmethod
    def fit(
        cls, metric: Metric, family: Family, shape: Sequence[int], sample: Sample, seed: int, threads: int
    ) -> BucketModel:
        from fastidx.quantizers.pca import fit_sketch

        random, kind = np.random.default_rng([seed, 1]), partitioner_class(family.definition.partitioner)
        packed = sample.row_values * (metric.counts_bits and sample.form == "dense")
        shape, row_values = ((8 * packed,), 8 * packed) if packed else (tuple(shape), sample.row_values)
        expands = bool(packed) or _is_worth_expanding(sample, shape, metric, kind.reads_rows)
        few = sample.take(min(1024, max(64, _PREPROCESSOR_VALUES // (math.prod(shape) if expands else row_values))))
        preprocessor = Preprocessor.fit(metric, few, expands)
        reducer = fit_reducer(preprocessor, preprocessor.expanded(few), shape, random)

        def reduced(rows: Vectors) -> np.ndarray:
            tiles = (preprocessor.expanded(rows[tile]) for tile in preprocessor.tiles(rows))
            return np.concatenate([reducer.reduce(preprocessor, tile, preprocessor.factors(tile)) for tile in tiles])

        widest = _WIDEST_FOR_BITS if packed else WIDEST_SKETCH
        basis, residual_cosine = fit_sketch(np.concatenate(sample.map(reduced, _BASIS_ROWS)), random, threads, widest)
        quantizer = PcaQuantizer(preprocessor, reducer, basis, residual_cosine)
        sizes = shape, row_values, _scanned_width(quantizer, packed)
        return cls(quantizer, kind.train(Training(family, *sizes, sample, quantizer, seed, random, threads)), packed)

    def encode(self, rows: Vectors) -> Encoded:
        sketches = self.quantizer.sketch(rows)
        return Encoded(self.partitioner.assign(rows, sketches), self.scanned(rows, sketches))

    def scanned(self, rows: Vectors, sketches: Sketches) -> Sketches:
        """What the buckets hold of rows with these sketches."""
        if not self.packed_bytes:
            return sketches
        return as_sketches(np.asarray(rows), self.preprocessor.metric, self.preprocessor.gain)

    @property
    def half_steps(self) -> float:
        """How far rounding can move what is `scanned`, in units of its scale."""
        return 0.25 if self.packed_bytes else 0.5 * math.sqrt(self.width)

    @property
    def keeps_distances(self) -> bool:
        """Whether the buckets hold int8 sketches that a join can go by. A tensor-train map is too loose for that."""
        is_loose = isinstance(reducer := self.quantizer.reducer, Projected) and reducer.is_loose
        return not is_loose and not self.preprocessor.metric.counts_bits

    def on_device(self, example: np.ndarray) -> DeviceEncoder:
        """What does `encode` on a GPU, for dense rows of the type and width of the `example` (n, d)."""
        from fastidx.gpu.encoding import DeviceEncoder, DevicePreprocessor

        own, quantizer = self.preprocessor, self.quantizer
        preprocessor = DevicePreprocessor(own.padded_mean(example), own.gain, own.metric.normalises)
        return DeviceEncoder(preprocessor, quantizer.reducer.on_device(), quantizer.basis, self.partitioner.on_device())

    def state(self) -> State:
        parts = nested("sketch", self.quantizer.state()) | nested("tables", self.partitioner.state())
        return parts | {"packed_bytes": self.packed_bytes}

    @classmethod
    def of(cls, view: IndexView) -> BucketModel:
        def restored() -> BucketModel:
            state = view.snapshot.model_state
            tables = section("tables", state) | nested("means", view.snapshot.state("means"))
            return cls(
                view.quantizer, partitioner_class(tables["kind"]).restore(tables, view.quantizer), state["packed_bytes"]
            )

        return view.snapshot.remembered(cls, restored)


def _scanned_width(quantizer: PcaQuantizer, packed_bytes: int) -> int:
    return round_up(packed_bytes, LANES) or quantizer.width


def _is_worth_expanding(sample: Sample, shape: Sequence[int], metric: Metric, hashes_rows: bool) -> bool:
    """A small tensor is sketched sooner and far more faithfully once it is dense. The papers' families read factors."""
    if sample.form not in ("cp", "tt") or hashes_rows or math.prod(shape) > _MOST_EXPANDED:
        return False
    few = sample.take(min(1024, max(64, _PREPROCESSOR_VALUES // math.prod(shape))))
    return bool(np.isfinite(expand(few, metric)).all())
