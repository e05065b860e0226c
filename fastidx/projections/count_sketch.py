"""The count sketch, as in Verma and Pratap, "Faster and Space Efficient Indexing for Locality Sensitive Hashing"."""

from __future__ import annotations

import numpy as np

from fastidx.gpu.devices import check_device
from fastidx.kernels.cpu.lsh.count_sketch import sketch_dense
from fastidx.projections.options import Seed, Shape
from fastidx.projections.slots import SlotProjection


class CountSketch(SlotProjection):
    """p(x)[slot(j)] += sign(j) * x[j], for each of `tables` independent sketches side by side."""

    kind = "count-sketch"
    _settings = ("shape", "size", "tables")

    def __init__(self, shape: Shape, size: int, seed: Seed = 0, tables: int = 1, *, device: str = "cpu") -> None:
        self.device = check_device(device)
        self._configure(shape, size, tables)
        self._draw(seed)

    def _configure(self, shape: Shape, size: int, tables: int = 1) -> None:
        super()._configure(shape, size, tables)
        self.modes, self.sizes = (self.dimension,), (self.size,)

    def _project_dense(self, rows: np.ndarray) -> np.ndarray:
        sketch_dense(rows, 0, self.signed_slots, out := self._zeros(rows))
        return out
