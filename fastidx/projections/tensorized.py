"""What CP, TRP and TT share: each output is the inner product with a random tensor that is kept as its cores."""

from __future__ import annotations

import functools
import itertools
import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.lazy import cached_property
from fastidx._util.threads import spans
from fastidx.errors import InputError
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros, round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.runtime.target import PANEL
from fastidx.kernels.cpu.structured.tensor_entries import Chain, project_dense, project_sparse
from fastidx.kernels.cpu.structured.tensor_factors import TILE, absorb_mode, absorb_trains
from fastidx.projections.base import Projection
from fastidx.projections.inputs import csr_arrays, factored_cores, flat_floats
from fastidx.projections.options import Seed, Shape, as_generator, as_shape, check_parameter_count
from fastidx.vectors.base import Structured

if TYPE_CHECKING:
    from fastidx.gpu.maps import Map

_STATE_VALUES = 1 << 18  # about what the second-level cache holds


class TensorizedProjection(Projection):
    """A projection made of `cores`, which cut the scaled float32 `weights` (entries, size) up by mode."""

    _settings = ("shape", "size", "rank", "modes")
    _diagonal: ClassVar[bool]

    def _configure(self, shape: Shape, size: int, rank: int, modes: Shape) -> None:  # type: ignore[override]
        super()._configure(shape, size)
        self.rank, self.modes = whole_number(rank, "rank"), as_shape(modes)
        if math.prod(self.modes) < self.dimension:
            raise InputError(f"the modes {self.modes} cannot hold rows of shape {self.shape}")
        end = self.rank if self._diagonal else 1
        self._ranks = (end, *[self.rank] * (len(self.modes) - 1), end)
        self._core_shapes = [
            (length, 1 if self._diagonal else left, right)
            for length, (left, right) in zip(self.modes, itertools.pairwise(self._ranks), strict=True)
        ]
        self._starts = [0, *itertools.accumulate(map(math.prod, self._core_shapes))]

    def _layout(self) -> dict:
        return {"weights": ((self._starts[-1], self.size), np.float32)}

    def _draw(self, law: str, seed: Seed) -> None:
        check_parameter_count(self._starts[-1] * self.size)
        generator = as_generator(seed)
        # Each core carries its own share of the scale, so that long trains stay within float32.
        cores = [_entries(law, (*shape, self.size), generator) * shape[1] ** -0.5 for shape in self._core_shapes]
        cores[0] *= (self.size * self._ranks[0]) ** -0.5
        self._adopt(np.concatenate([core.reshape(-1, self.size) for core in cores]))

    def _adopt(self, *parameters: np.ndarray) -> None:
        padded = aligned_zeros((self._starts[-1], round_up(self.size, PANEL)), np.float32)
        padded[:, : self.size] = parameters[0]
        starts, modes, ranks = (np.array(values, np.int64) for values in (self._starts, self.modes, self._ranks))
        self._chain = Chain(padded, starts, modes, ranks, self._diagonal)

    @property
    def weights(self) -> np.ndarray:
        return np.ascontiguousarray(self._chain.weights[:, : self.size])

    @property
    def cores(self) -> list[np.ndarray]:
        """(d_k, left rank, right rank, size) for each mode. A CP factor has a left rank of 1."""
        pieces = np.split(self.weights, self._starts[1:-1])
        return [piece.reshape(*shape, self.size) for piece, shape in zip(pieces, self._core_shapes, strict=True)]

    def _device_map(self) -> Map:
        from fastidx.gpu.maps import ChainMap

        return ChainMap(self.cores, self.rank, self._diagonal, self.dimension)

    def _project_dense(self, rows: np.ndarray) -> np.ndarray:
        project_dense(rows, self._chain, out := self._empty(rows))
        return out

    def _project_sparse(self, rows: Structured) -> np.ndarray:
        project_sparse(csr_arrays(rows), self._chain, out := self._zeros(rows))
        return out

    def _project_factored(self, rows: Structured) -> np.ndarray:
        if rows.shape[1:] != self.modes:
            return self._project_densified(rows)
        cores, out = factored_cores(rows), self._empty(rows)
        values = round_up(self.size, LANES) * self.rank * max(core.shape[3] for core in cores)
        for span in spans(len(rows), _STATE_VALUES // values):
            out[span] = self._contract([core[span] for core in cores], diagonal=rows.form == "cp")
        return out

    def _contract(self, cores: list[np.ndarray], diagonal: bool) -> np.ndarray:
        """(n, size) inner products with the rows that have these cores."""
        count, blocks = len(cores[0]), -(-self.size // LANES)
        state = aligned_empty((blocks, count, cores[0].shape[3] if diagonal else 1, self._ranks[0], LANES), np.float32)
        state.fill(1)
        for mode, (core, (_, left, right)) in enumerate(zip(cores, self._core_shapes, strict=True)):
            _, row_left, length, row_right = core.shape
            if min(left, right, row_left, row_right) > 1:
                after = aligned_zeros((blocks, count, row_right, round_up(right, TILE), LANES), np.float32)
                absorb_trains(state, flat_floats(core).reshape(core.shape), self._tiled_cores[mode], after)
                state = np.ascontiguousarray(after[:, :, :, :right])
            else:
                after = aligned_zeros((blocks, count, row_right, right, LANES), np.float32)
                by_index = flat_floats(core.transpose(0, 2, 1, 3)).reshape(count, length, -1)
                links = _links(row_left, row_right, diagonal), _links(left, right, self._diagonal)
                products = aligned_empty((TILE, left * right, LANES), np.float32)
                absorb_mode(state, by_index, self._blocked_cores[mode], links, products, after)
                state = after
        with np.errstate(over="ignore", invalid="ignore"):
            return state.sum(axis=(2, 3)).transpose(1, 0, 2).reshape(count, -1)[:, : self.size]

    @cached_property
    def _blocked_cores(self) -> list[np.ndarray]:
        return [_in_blocks(core, 1) for core in self.cores]

    @cached_property
    def _tiled_cores(self) -> list[np.ndarray]:
        return [_in_blocks(core, TILE) for core in self.cores]


def _in_blocks(core: np.ndarray, multiple: int) -> np.ndarray:
    """(d, left, right, size) as (blocks, d, pairs, 16), with the right rank padded to a multiple."""
    length, left, right, size = core.shape
    blocked = aligned_zeros((-(-size // LANES), length, left, round_up(right, multiple), LANES), np.float32)
    for block, span in zip(blocked, spans(size, LANES), strict=True):
        block[:, :, :right, : span.stop - span.start] = core[..., span]
    return blocked.reshape(len(blocked), length, -1, LANES)


@functools.lru_cache(256)
def _links(left: int, right: int, diagonal: bool) -> np.ndarray:
    """(pairs, 2): the ranks that each entry of a core joins."""
    return np.array([(end if diagonal else start, end) for start in range(left) for end in range(right)], np.int64)


def _entries(law: str, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Independent entries of mean 0 and variance 1, for a mode of length shape[0]."""
    if law == "gaussian":
        return generator.standard_normal(shape, np.float32)
    density = {"sign": 1.0, "sparse": 1 / 3, "very-sparse": shape[0] ** -0.5}[law]
    uniform = generator.random(shape, np.float32)
    return ((uniform < density / 2).astype(np.float32) - (uniform >= 1 - density / 2)) * density**-0.5
