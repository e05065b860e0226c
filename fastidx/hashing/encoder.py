"""Everything that an index fixes before it hashes a row: rows in, keys and sketches out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastidx._util.state import State, nested, section
from fastidx.arrays import Sketches
from fastidx.hashing.family import Family
from fastidx.hashing.partitioner import Partitioner, Sampler, Training, partitioner_class
from fastidx.hashing.preprocessor import Preprocessor
from fastidx.hashing.quantizer import PcaQuantizer
from fastidx.hashing.reducers import fit_reducer
from fastidx.metrics import Metric
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DeviceEncoder

_BASIS_ROWS = 4096
_PREPROCESSOR_VALUES = 1 << 19


class Encoded(NamedTuple):
    keys: np.ndarray  # (n, key_count) int64
    sketches: Sketches


class Encoder:
    """Serial and safe to share between threads. A row's result does not depend on the batch that it comes in."""

    def __init__(self, quantizer: PcaQuantizer, partitioner: Partitioner) -> None:
        self.quantizer, self.partitioner = quantizer, partitioner
        self.preprocessor = quantizer.preprocessor
        self.table_count = partitioner.family.tables or 1
        self.key_count = self.table_count + partitioner.spills  # of each row

    @classmethod
    def fit(
        cls, metric: Metric, family: Family, shape: Sequence[int], sampler: Sampler, seed: int, threads: int
    ) -> Encoder:
        from fastidx.hashing.pca import fit_sketch

        random, kind = np.random.default_rng([seed, 1]), partitioner_class(family.definition.partitioner)
        few = sampler.take(min(1024, max(64, _PREPROCESSOR_VALUES // sampler.row_values)))
        preprocessor = Preprocessor.fit(metric, few)
        reducer = fit_reducer(preprocessor, few, shape, random)
        reduced = sampler.map(lambda rows: reducer.reduce(preprocessor, rows, preprocessor.factors(rows)), _BASIS_ROWS)
        basis, residual_cosine = fit_sketch(np.concatenate(reduced), random, threads)
        quantizer = PcaQuantizer(preprocessor, reducer, basis, residual_cosine)
        training = Training(family, tuple(shape), sampler, quantizer, seed, random, threads)
        return cls(quantizer, kind.train(training))

    def encode(self, rows: Vectors) -> Encoded:
        sketches = self.quantizer.sketch(rows)
        return Encoded(self.partitioner.assign(rows, sketches), sketches)

    def on_device(self, example: np.ndarray) -> DeviceEncoder:
        """What does `encode` on a GPU, for dense rows of the type and width of the `example` (n, d)."""
        from fastidx.gpu.encoding import DeviceEncoder, DevicePreprocessor

        own, quantizer = self.preprocessor, self.quantizer
        preprocessor = DevicePreprocessor(own.padded_mean(example), own.gain, own.metric.normalises)
        return DeviceEncoder(preprocessor, quantizer.reducer.on_device(), quantizer.basis, self.partitioner.on_device())

    def state(self) -> State:
        return {**nested("sketch", self.quantizer.state()), **nested("tables", self.partitioner.state())}

    @classmethod
    def from_state(cls, state: State) -> Encoder:
        quantizer, tables = PcaQuantizer.from_state(section("sketch", state)), section("tables", state)
        return cls(quantizer, partitioner_class(tables.get("kind", "lsh")).restore(tables, quantizer))
