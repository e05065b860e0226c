"""Rows to the int8 sketches that a search scans."""

from typing import Self

import numpy as np

from fastidx._util.lazy import cached_property
from fastidx._util.state import State, nested, section
from fastidx._util.threads import spans
from fastidx.arrays import Sketches
from fastidx.kernels.cpu.encode.matmul import REGISTER_ROWS, multiply, pack
from fastidx.kernels.cpu.encode.prepare import squared_lengths
from fastidx.kernels.cpu.encode.quantize import quantize
from fastidx.kernels.cpu.encode.sketch import Sketching, sketch_rows
from fastidx.kernels.cpu.runtime.memory import aligned_empty, loadable
from fastidx.quantizers.preprocessor import Preprocessor
from fastidx.quantizers.reducers import BlockCountSketch, Projected, Reducer, reducer_from_state
from fastidx.vectors.base import Vectors

_PROJECTED_TILE_BYTES = 1 << 20
_TILE_BYTES = 1 << 17  # the reduced rows stay in the second-level cache from one kernel to the next


class PcaQuantizer:
    """A map from rows to int8 sketches, by PCA: sketch = quantize(reduce(prepared row) @ basis)."""

    def __init__(self, preprocessor: Preprocessor, reducer: Reducer, basis: np.ndarray, residual_cosine: float) -> None:
        self.preprocessor, self.reducer, self.basis = preprocessor, reducer, basis
        self.residual_cosine = residual_cosine  # assumed between what the sketches of two near rows leave out
        self.width = basis.shape[1]
        self._packed = pack(basis)

    @cached_property
    def half_basis(self) -> np.ndarray:
        """Packed as float16, whose error is far below that of the codes. A single query waits for each byte of it."""
        half = aligned_empty(self._packed.shape, np.float16)
        half[:] = self._packed
        return loadable(half)

    def sketch(self, rows: Vectors) -> Sketches:
        out, how = Sketches.empty(len(rows), self.width), None
        if not isinstance(self.reducer, Projected):
            for tile in self.preprocessor.tiles(rows) if len(rows) else ():
                dense = np.asarray(self.preprocessor.expanded(rows[tile]))
                sketch_rows(loadable(dense), how := how or self.sketching(dense), out.pick(tile))
            return out
        tiles = spans(len(rows), _PROJECTED_TILE_BYTES // (4 * len(self.basis)))
        for tile in tiles:
            self._sketch_projected(*((rows[tile], out.pick(tile)) if len(tiles) > 1 else (rows, out)))
        return out

    def sketching(self, rows: np.ndarray) -> Sketching:
        """What the kernel needs to sketch these dense rows."""
        own, reducer, mean = self.preprocessor, self.reducer, self.preprocessor.padded_mean(rows)
        tile = min(len(rows), max(1, _TILE_BYTES // (4 * REGISTER_ROWS * max(self.basis.shape))) * REGISTER_ROWS)
        return Sketching(
            mean,
            own.gain,
            own.metric.normalises,
            reducer.weights if isinstance(reducer, BlockCountSketch) else np.empty(0, np.float32),
            reducer.slots if isinstance(reducer, BlockCountSketch) else np.empty(0, np.int32),
            self._packed,
            np.ones(tile, mean.dtype),
            aligned_empty((tile, len(self.basis)), np.float32),
            aligned_empty((tile, self.width), np.float32),
            np.empty(tile, np.float32),
        )

    def _sketch_projected(self, rows: Vectors, out: Sketches) -> None:
        factors = self.preprocessor.factors(rows)
        reduced = self.reducer.reduce(self.preprocessor, rows, factors)
        projected, norms = aligned_empty((len(rows), self.width), np.float32), np.empty(len(rows), np.float32)
        multiply(reduced, self._packed, projected)
        squared_lengths(reduced, norms)
        quantize(projected, norms, out)
        if self.preprocessor.metric.normalises and not factors.all():
            out.norms[factors == 0] += self.preprocessor.gain**2  # a zero row is as far away as one at right angles

    def state(self) -> State:
        parts = nested("frame", self.preprocessor.state()) | nested("reducer", self.reducer.state())
        return parts | {"basis": self.basis, "affinity": self.residual_cosine}

    @classmethod
    def from_state(cls, state: State) -> Self:
        preprocessor = Preprocessor.from_state(section("frame", state))
        reducer = reducer_from_state(section("reducer", state))
        return cls(preprocessor, reducer, state["basis"], state["affinity"])


def join_sketches(parts: list[Sketches]) -> Sketches:
    return Sketches(*map(np.concatenate, zip(*parts, strict=True)))
