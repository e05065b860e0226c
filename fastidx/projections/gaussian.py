"""The dense Gaussian projection, which the structured ones stand in for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastidx.gpu.devices import check_device
from fastidx.kernels.cpu.encode.matmul import multiply, pack
from fastidx.kernels.cpu.structured.sparse_matmul import multiply_sparse
from fastidx.projections.base import Projection
from fastidx.projections.inputs import csr_arrays
from fastidx.projections.options import Seed, Shape, as_generator, check_parameter_count
from fastidx.vectors.base import Structured

if TYPE_CHECKING:
    from fastidx.gpu.maps import Map


class Gaussian(Projection):
    """A dense random matrix with independent N(0, 1 / size) entries.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values that a row is projected to.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    UnavailableError
        If an extra or a GPU that the options need is missing.
    """

    kind = "gaussian"
    _settings = ("shape", "size")

    def __init__(self, shape: Shape, size: int, seed: Seed = 0, *, device: str = "cpu") -> None:
        self.device = check_device(device)
        self._configure(shape, size)
        check_parameter_count(self.dimension * self.size)
        matrix = as_generator(seed).standard_normal((self.dimension, self.size), np.float32)
        matrix *= self.size**-0.5
        self._adopt(matrix)

    @property
    def matrix(self) -> np.ndarray:
        """(dimension, size) float32, copied out of the packed form."""
        return np.ascontiguousarray(np.hstack(list(self._packed))[:, : self.size])

    def _layout(self) -> dict:
        return {"matrix": ((self.dimension, self.size), np.float32)}

    def _adopt(self, *parameters: np.ndarray) -> None:
        self._packed = pack(*parameters)

    def _device_map(self) -> Map:
        from fastidx.gpu.maps import MatrixMap

        return MatrixMap(self.matrix[None])

    def _project_dense(self, rows: np.ndarray) -> np.ndarray:
        multiply(rows, self._packed, out := self._empty(rows))
        return out

    def _project_sparse(self, rows: Structured) -> np.ndarray:
        multiply_sparse(csr_arrays(rows), self._packed, out := self._empty(rows))
        return out
