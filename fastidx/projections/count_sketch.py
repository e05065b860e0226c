"""The count sketch, as in Verma and Pratap, "Faster and Space Efficient Indexing for Locality Sensitive Hashing"."""

import numpy as np

from fastidx.gpu.devices import check_device
from fastidx.kernels.cpu.lsh.count_sketch import sketch_dense
from fastidx.projections.options import Seed, Shape
from fastidx.projections.slots import SlotProjection


class CountSketch(SlotProjection):
    """A count sketch: each value of a row is added, with a random sign, to one random output.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values that a row is projected to, in each table.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    tables : int, default 1
        The number of independent maps, whose outputs lie side by side.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    UnavailableError
        If an extra or a GPU that the options need is missing.
    """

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
