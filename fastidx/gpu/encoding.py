"""`BucketModel.encode` for dense rows: they go up in their stored type, and only labels and sketches come back."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fastidx.arrays import Sketches, Tree
from fastidx.gpu.hashing import DeviceFunctions
from fastidx.gpu.maps import MatrixMap
from fastidx.kernels.cpu.encode.interleave import from_blocks
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cuda import centroids, prepare
from fastidx.kernels.cuda.grids import item_blocks, team_blocks
from fastidx.kernels.cuda.hash_rules import combine_codes
from fastidx.kernels.cuda.quantize import lengthen_zero_rows, quantize
from fastidx.kernels.cuda.runtime import DeviceArray, Lane, upload

_SCALAR_BYTES = 8 + 3 * 4  # a row's factor, and the scale, norm and residual of its sketch


class DevicePartitioner(Protocol):
    """What puts rows into buckets on a GPU."""

    label_count: int  # of each row
    reads_rows: bool  # whole preprocessed rows, and not only their sketches
    row_bytes: int

    def fill_labels(self, lane: Lane, prepared: DeviceArray, sketches: Sketches, labels: DeviceArray) -> None: ...


class DeviceEncoder:
    """A `BucketModel` on a GPU."""

    def __init__(
        self,
        preprocessor: DevicePreprocessor,
        reducer: DeviceBlockCountSketch | None,
        basis: np.ndarray,
        partitioner: DevicePartitioner,
    ) -> None:
        self._preprocessor, self._reducer, self._partitioner = preprocessor, reducer, partitioner
        self._basis = MatrixMap(basis[None])
        self._prepares = reducer is None or partitioner.reads_rows
        floats = self._prepares * len(preprocessor.mean) + (0 if reducer is None else reducer.width)
        returned = 8 * partitioner.label_count + basis.shape[1] + _SCALAR_BYTES
        self.row_bytes = 4 * floats + self._basis.row_bytes + partitioner.row_bytes + returned

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray, ...]:
        """The labels, then the fields of the sketches."""
        factors, mean = self._preprocessor.factors(lane, rows), self._preprocessor.mean
        prepared = self._preprocessor.prepared(lane, rows, factors) if self._prepares else None
        reduced = prepared if self._reducer is None else self._reducer.reduce(lane, rows, factors, mean)
        sketches = self._sketch(lane, reduced, factors)
        labels = lane.empty((len(rows), self._partitioner.label_count), np.int64)
        self._partitioner.fill_labels(lane, prepared, sketches, labels)
        return labels, *sketches

    def _sketch(self, lane: Lane, reduced: DeviceArray, factors: DeviceArray) -> Sketches:
        projected, count = self._basis(lane, reduced), len(reduced)
        out = Sketches(lane.empty(projected.shape, np.int8), *(lane.empty((count,)) for _ in range(3)))
        lane.launch(quantize, team_blocks(count), reduced, projected, *out)
        if self._preprocessor.normalises:
            lane.launch(lengthen_zero_rows, item_blocks(count), factors, self._preprocessor.gain**2, out.norms)
        return out


class DevicePreprocessor:
    """A `Preprocessor` on a GPU."""

    def __init__(self, mean: np.ndarray, gain: float, normalises: bool) -> None:
        self.mean, self.gain, self.normalises = upload(mean), np.float32(gain), normalises

    def factors(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        factors = lane.empty((len(rows),), self.mean.dtype)
        if self.normalises:
            lane.launch(prepare.unit_factors, team_blocks(len(rows)), rows, factors)
        else:
            lane.launch(prepare.fill_ones, item_blocks(len(rows)), factors)
        return factors

    def prepared(self, lane: Lane, rows: DeviceArray, factors: DeviceArray) -> DeviceArray:
        out = lane.empty(rows.shape)
        lane.launch(prepare.centre, item_blocks(out.size), rows, factors, self.mean, self.gain, out)
        return out


class DeviceBlockCountSketch:
    """A `BlockCountSketch` on a GPU."""

    def __init__(self, weights: np.ndarray, slots: np.ndarray, width: int) -> None:
        """Lists the columns of each output, so that outputs gather and need no atomics."""
        order = np.argsort(slots, kind="stable")
        bounds = np.searchsorted(slots[order], np.arange(0, width + 1, LANES))
        self._parameters = upload(weights), upload(bounds, np.int32), upload(order * LANES, np.int32)
        self.width = width

    def reduce(self, lane: Lane, rows: DeviceArray, factors: DeviceArray, mean: DeviceArray) -> DeviceArray:
        out = lane.empty((len(rows), self.width))
        lane.launch(prepare.fold, item_blocks(out.size), rows, factors, mean, *self._parameters, out)
        return out


class DeviceKMeans:
    """A tree of centroids on a GPU."""

    reads_rows, row_bytes = False, 0

    def __init__(self, tree: Tree, tables: int, buckets: int, spills: bool) -> None:
        """The centroids that pad a node stay: their infinite bias hides them."""
        own, self.label_count = from_blocks(tree.centroids), tables + spills
        links = upload(tree.centroids.positions, np.int64), upload(tree.bounds)
        self._tree = upload(own.codes.T), upload(np.stack([own.scales, own.norms])), *links, tree.levels, tree.beam
        self._tables, self._buckets = tables, buckets

    def fill_labels(self, lane: Lane, prepared: DeviceArray, sketches: Sketches, labels: DeviceArray) -> None:
        blocks = team_blocks(len(labels) * self._tables)
        lane.launch(centroids.assign, blocks, *sketches, *self._tree, self._tables, self._buckets, labels)


class DeviceHashTables:
    """The hash tables of a family on a GPU."""

    reads_rows = True

    def __init__(self, functions: DeviceFunctions, multipliers: np.ndarray) -> None:
        self._functions, self._multipliers = functions, upload(multipliers, np.int64)
        self.label_count, self.row_bytes = len(multipliers), functions.row_bytes

    def fill_labels(self, lane: Lane, prepared: DeviceArray, sketches: Sketches, labels: DeviceArray) -> None:
        codes = self._functions.codes(lane, self._functions.values(lane, prepared))
        lane.launch(combine_codes, item_blocks(labels.size), codes, self._multipliers, labels)
