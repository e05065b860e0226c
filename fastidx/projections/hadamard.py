"""The subsampled randomised Hadamard transform, as in Kennedy and Ward, "Fast Cross-Polytope Locality-Sensitive
Hashing"."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_DENSE_DIMENSION
from fastidx.gpu.devices import check_device
from fastidx.kernels.cpu.lsh.hadamard import transform_dense, transform_sparse
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.projections.base import Projection
from fastidx.projections.inputs import csr_arrays
from fastidx.projections.options import Seed, Shape, as_generator, check_parameter_count
from fastidx.vectors.base import Structured

if TYPE_CHECKING:
    from fastidx.gpu.maps import Map

_MOST_ROUNDS = 16
_TERMS_PER_VALUE = 3  # terms of the sign formula that cost as much as one value of a densified transform


class Hadamard(Projection):
    """Random signs and a Walsh-Hadamard transform, of which some values are kept.

    Rows are padded to `length`, a power of two. A table stacks as many independent transforms as `size` needs.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values that a row is projected to, in each table.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    rounds : int, default 1
        How many times the signs and the transform are applied. Three are close to a random rotation.
    tables : int, default 1
        The number of independent maps, whose outputs lie side by side.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.

    Attributes
    ----------
    signs : numpy.ndarray, shape (tables, stacks, rounds, length)
        The int8 signs.
    samples : numpy.ndarray, shape (tables, size)
        Output j is value samples[j] of stack j // length. A stack that is taken whole is taken in order.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    UnavailableError
        If an extra or a GPU that the options need is missing.
    """

    kind = "hadamard"
    _settings = ("shape", "size", "tables", "rounds")

    def __init__(
        self, shape: Shape, size: int, seed: Seed = 0, rounds: int = 1, tables: int = 1, *, device: str = "cpu"
    ) -> None:
        self.device = check_device(device)
        self._configure(shape, size, tables, rounds)
        generator, (signs_shape, _) = as_generator(seed), self._layout()["signs"]
        check_parameter_count(math.prod(signs_shape))
        signs = 1 - 2 * generator.integers(0, 2, signs_shape, np.int8)
        samples = np.tile(np.arange(self.size, dtype=np.int32) & (self.length - 1), (self.tables, 1))
        if rest := self.size % self.length:
            samples[:, -rest:] = [generator.choice(self.length, rest, replace=False) for _ in range(self.tables)]
        self._adopt(signs, samples)

    def _configure(self, shape: Shape, size: int, tables: int = 1, rounds: int = 1) -> None:
        super()._configure(shape, size, tables)
        self.rounds = whole_number(rounds, "rounds", most=_MOST_ROUNDS)
        self.length = 1 << (self.dimension - 1).bit_length()

    def _layout(self) -> dict:
        return {
            "signs": ((self.tables, -(-self.size // self.length), self.rounds, self.length), np.int8),
            "samples": ((self.tables, self.size), np.int32),
        }

    def _adopt(self, *parameters: np.ndarray) -> None:
        self.signs, self.samples = parameters
        if self.samples.min() < 0 or int(self.samples.max()) >= self.length:
            raise ValueError("a sampled row is out of range")
        short = LANES - self.length
        signs = np.pad(self.signs, [(0, 0)] * 3 + [(0, short)]) if short > 0 else self.signs
        self._map = signs, self.samples, self.length

    def _device_map(self) -> Map:
        from fastidx.gpu.maps import HadamardMap

        return HadamardMap(self.signs, self.samples)

    def _project_dense(self, rows: np.ndarray) -> np.ndarray:
        work = aligned_empty((max(self.length, LANES),), np.float32)
        transform_dense(rows, *self._map, work, out := self._empty(rows))
        return out

    def _project_sparse(self, rows: Structured) -> np.ndarray:
        if self.rounds > 1:
            return self._project_densified(rows)
        # Chosen row by row, because the two ways round differently and a row must not depend on its batch.
        terms = np.diff(csr_arrays(rows)[0]) * min(self.size, self.length)
        crowded = (terms > _TERMS_PER_VALUE * self.length) & (self.dimension <= MAX_DENSE_DIMENSION)
        out, few = self._empty(rows), rows[~crowded]
        transform_sparse(csr_arrays(few), *self._map, direct := self._empty(few))
        out[~crowded] = direct
        if crowded.any():
            out[crowded] = self._project_densified(rows[crowded])
        return out
