"""`Encoder.encode` for dense rows: they go up in their stored type, and only keys and sketches come back."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import Sketches
from fastidx.gpu.hashing import DeviceFunctions
from fastidx.gpu.maps import MatrixMap
from fastidx.hashing.encoder import Encoder
from fastidx.hashing.kmeans import Voronoi
from fastidx.hashing.lsh import HashTables
from fastidx.hashing.preprocessor import Frame
from fastidx.hashing.reducers import Fold
from fastidx.kernels.cpu.encode.interleave import from_blocks
from fastidx.kernels.cpu.encode.shortlist import leading_columns
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cuda import prepare, products
from fastidx.kernels.cuda.grids import item_blocks, team_blocks
from fastidx.kernels.cuda.hash_rules import combine_codes
from fastidx.kernels.cuda.quantize import lengthen_zero_rows, quantize
from fastidx.kernels.cuda.runtime import DeviceArray, Lane, upload

_SCALAR_BYTES = 8 + 3 * 4  # a row's factor, and the scale, norm and residual of its sketch


class DeviceEncoder:
    def __init__(self, encoder: Encoder, example: np.ndarray) -> None:
        """For rows of the type and width of the `example` (n, d)."""
        sketcher, tables = encoder.sketcher, encoder.tables
        self._frame = _DeviceFrame(encoder.frame, example)
        self._fold = _DeviceFold(sketcher.reducer) if isinstance(sketcher.reducer, Fold) else None
        self._basis = MatrixMap(sketcher.basis[None])
        self._tables = _DeviceVoronoi(tables, sketcher.width) if isinstance(tables, Voronoi) else _DeviceTables(tables)
        self._table_count = encoder.table_count
        self._centres_rows = self._fold is None or not isinstance(tables, Voronoi)
        floats = self._centres_rows * example.shape[1] + (0 if self._fold is None else self._fold.width)
        returned = 8 * self._table_count + sketcher.width + _SCALAR_BYTES
        self.row_bytes = 4 * floats + self._basis.row_bytes + self._tables.row_bytes + returned

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray, ...]:
        """The keys, then the fields of the sketches."""
        factors = self._frame.factors(lane, rows)
        prepared = self._frame.prepared(lane, rows, factors) if self._centres_rows else None
        reduced = prepared if self._fold is None else self._fold.reduce(lane, rows, factors, self._frame.mean)
        sketches, keys = self._sketch(lane, reduced, factors), lane.empty((len(rows), self._table_count), np.int64)
        if isinstance(self._tables, _DeviceVoronoi):
            self._tables.fill_keys(lane, sketches, keys)
        else:
            self._tables.fill_keys(lane, prepared, keys)
        return keys, *sketches

    def _sketch(self, lane: Lane, reduced: DeviceArray, factors: DeviceArray) -> Sketches:
        projected, count = self._basis(lane, reduced), len(reduced)
        out = Sketches(lane.empty(projected.shape, np.int8), *(lane.empty((count,)) for _ in range(3)))
        lane.launch(quantize, team_blocks(count), reduced, projected, *out)
        if self._frame.is_cosine:
            lane.launch(lengthen_zero_rows, item_blocks(count), factors, self._frame.gain**2, out.norms)
        return out


class _DeviceFrame:
    def __init__(self, frame: Frame, example: np.ndarray) -> None:
        self.mean, self.gain = upload(frame.padded_mean(example)), np.float32(frame.gain)
        self.is_cosine = frame.metric == "cosine"

    def factors(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        factors = lane.empty((len(rows),), self.mean.dtype)
        if self.is_cosine:
            lane.launch(prepare.unit_factors, team_blocks(len(rows)), rows, factors)
        else:
            lane.launch(prepare.fill_ones, item_blocks(len(rows)), factors)
        return factors

    def prepared(self, lane: Lane, rows: DeviceArray, factors: DeviceArray) -> DeviceArray:
        out = lane.empty(rows.shape)
        lane.launch(prepare.centre, item_blocks(out.size), rows, factors, self.mean, self.gain, out)
        return out


class _DeviceFold:
    def __init__(self, fold: Fold) -> None:
        """Lists the columns of each output, so that outputs gather and need no atomics."""
        order = np.argsort(fold.slots, kind="stable")
        bounds = np.searchsorted(fold.slots[order], np.arange(0, fold.width + 1, LANES))
        self._parameters = upload(fold.weights), upload(bounds, np.int32), upload(order * LANES, np.int32)
        self.width = fold.width

    def reduce(self, lane: Lane, rows: DeviceArray, factors: DeviceArray, mean: DeviceArray) -> DeviceArray:
        out = lane.empty((len(rows), self.width))
        lane.launch(prepare.fold, item_blocks(out.size), rows, factors, mean, *self._parameters, out)
        return out


class _DeviceVoronoi:
    row_bytes = 0

    def __init__(self, voronoi: Voronoi, width: int) -> None:
        """Undoes the CPU's interleaving. The centres that pad a table stay: their infinite bias hides them."""
        centres, tables = from_blocks(voronoi.centres), voronoi.family.tables or 1
        self._lead = voronoi.lead or width
        leading = leading_columns(centres, self._lead) if voronoi.lead else centres
        self._codes = upload(centres.codes.T.reshape(width, tables, -1), np.int8)
        self._terms = upload(np.stack([centres.scales, centres.norms, leading.norms]).reshape(3, tables, -1))

    def fill_keys(self, lane: Lane, sketches: Sketches, keys: DeviceArray) -> None:
        blocks = products.nearest_blocks(len(keys), self._codes)
        lane.launch(products.near_centres, blocks, *sketches[:2], self._codes, self._terms, self._lead, keys)


class _DeviceTables:
    def __init__(self, tables: HashTables) -> None:
        self._functions, self._multipliers = DeviceFunctions(tables.functions), upload(tables.multipliers, np.int64)
        self.row_bytes = self._functions.row_bytes

    def fill_keys(self, lane: Lane, prepared: DeviceArray, keys: DeviceArray) -> None:
        codes = self._functions.codes(lane, self._functions.values(lane, prepared))
        lane.launch(combine_codes, item_blocks(keys.size), codes, self._multipliers, keys)
