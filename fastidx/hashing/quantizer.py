"""Rows to the int8 sketches that a search scans."""

from __future__ import annotations

import numpy as np

from fastidx._util.state import State, nested, section
from fastidx._util.threads import spans
from fastidx.arrays import Sketches
from fastidx.hashing.preprocessor import Frame
from fastidx.hashing.reducers import Reducer, reducer_from_state
from fastidx.kernels.cpu.encode.matmul import multiply, pack
from fastidx.kernels.cpu.encode.prepare import squared_lengths
from fastidx.kernels.cpu.encode.quantize import quantize
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.vectors.base import Vectors

_TILE_BYTES = 1 << 19  # the reduced rows stay in the second-level cache from one kernel to the next


class Sketcher:
    """sketch = quantize(reduce(prepared row) @ basis)."""

    def __init__(self, frame: Frame, reducer: Reducer, basis: np.ndarray, affinity: float) -> None:
        self.frame, self.reducer, self.basis = frame, reducer, basis
        self.affinity = affinity  # the cosine assumed between what the sketches of two near rows leave out
        self.width = basis.shape[1]
        self._packed = pack(basis)

    def sketch(self, rows: Vectors) -> Sketches:
        out = Sketches.empty(len(rows), self.width)
        tiles = spans(len(rows), max(1, _TILE_BYTES // (4 * 6 * max(self.basis.shape))) * 6)
        for tile in tiles:
            self._sketch_tile(*((rows[tile], out.pick(tile)) if len(tiles) > 1 else (rows, out)))
        return out

    def _sketch_tile(self, rows: Vectors, out: Sketches) -> None:
        factors = self.frame.factors(rows)
        reduced = self.reducer.reduce(self.frame, rows, factors)
        projected, norms = aligned_empty((len(rows), self.width), np.float32), np.empty(len(rows), np.float32)
        multiply(reduced, self._packed, projected)
        squared_lengths(reduced, norms)
        quantize(projected, norms, out)
        if self.frame.metric == "cosine" and not factors.all():
            out.norms[factors == 0] += self.frame.gain**2  # a zero row is as far away as one at right angles

    def state(self) -> State:
        parts = nested("frame", self.frame.state()) | nested("reducer", self.reducer.state())
        return parts | {"basis": self.basis, "affinity": self.affinity}

    @classmethod
    def from_state(cls, state: State) -> Sketcher:
        frame, reducer = Frame(**section("frame", state)), reducer_from_state(section("reducer", state))
        return cls(frame, reducer, state["basis"], state["affinity"])


def join_sketches(parts: list[Sketches]) -> Sketches:
    return Sketches(*map(np.concatenate, zip(*parts, strict=True)))
