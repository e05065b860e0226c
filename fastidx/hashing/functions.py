"""The random hash functions of one family, shared by `Hasher` and by the tables of an index."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastidx.hashing.family import Family
from fastidx.hashing.linear_maps import draw_lifts, draw_projection, values_per_table
from fastidx.hashing.rules import CellRule, Rule, SignRule, VertexRule
from fastidx.kernels.cpu.encode.matmul import multiply, pack
from fastidx.projections import Projection
from fastidx.projections.registry import projection_from_state
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.gpu.hashing import DeviceFunctions

_PROJECTION_PREFIX = "projection."


class HashFunctions:
    """The `tables` times `hashes` functions of a family: a projection, any lifts, and then a rule.

    family: with every option filled in, and its width in units of the data.
    lifts: (codes, reduced dimension, dimension) float32, for the fast and discrete cross-polytope families.
    offsets: (codes,) float32 in [0, 1), in units of the cell width, for E2LSH.
    unit: what rows are multiplied by before they get here.
    """

    def __init__(
        self, family: Family, projection: Projection, lifts: np.ndarray | None, offsets: np.ndarray | None, unit: float
    ) -> None:
        self.family, self.projection, self.lifts, self.offsets, self.unit = family, projection, lifts, offsets, unit
        self.tables, self.hashes = family.tables or 1, family.hashes or 1
        self.outputs = self.tables * values_per_table(family)
        self._packed_lifts = [] if lifts is None else list(map(pack, lifts))
        self.rule: Rule = SignRule() if family.dimension is None else VertexRule(family.dimension)
        if family.width is not None and offsets is not None:
            # A projection keeps the norm over `size` values; E2LSH wants that variance in each one.
            self.rule = CellRule(math.sqrt(projection.size) / unit / family.width, offsets)

    @classmethod
    def draw(cls, family: Any, shape: tuple[int, ...], seed: int, unit: float = 1.0) -> Self:
        generator = np.random.default_rng(seed)
        projection = draw_projection(family, shape, generator)
        lifts = draw_lifts(family, generator) if family.reduced_dimension else None
        offsets = generator.random(family.tables * family.hashes, np.float32) if family.width else None
        return cls(family, projection, lifts, offsets, unit)

    def values(self, rows: Vectors) -> np.ndarray:
        """(n, outputs) float32: what the rule reads, for float32 (n, d) or structured rows."""
        projected = self.projection.project(rows)
        if self.lifts is None:
            return projected
        codes, reduced, dimension = self.lifts.shape
        by_code = np.ascontiguousarray(projected.reshape(len(rows), codes, reduced).transpose(1, 0, 2))
        lifted = np.empty((codes, len(rows), dimension), np.float32)
        for operands in zip(by_code, self._packed_lifts, lifted, strict=True):
            multiply(*operands)
        return np.ascontiguousarray(lifted.transpose(1, 0, 2)).reshape(len(rows), self.outputs)

    def on_device(self) -> DeviceFunctions:
        from fastidx.gpu.hashing import DeviceFunctions
        from fastidx.gpu.maps import MatrixMap

        maps = [self.projection._device_map(), *([] if self.lifts is None else [MatrixMap(self.lifts)])]
        return DeviceFunctions(maps, self.rule.on_device(), self.tables * self.hashes)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in (("lifts", self.lifts), ("offsets", self.offsets)) if array is not None}

    @property
    def nbytes(self) -> int:
        return self.projection.nbytes + sum(array.nbytes for array in self._arrays().values())

    def state(self) -> dict[str, Any]:
        projection = {_PROJECTION_PREFIX + name: value for name, value in self.projection.state().items()}
        return {"family": self.family.settings(), "unit": self.unit, **self._arrays(), **projection}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Kernels check no bounds, so parameters that do not fit raise KeyError, TypeError or ValueError here."""
        family: Any = Family(**state["family"])
        if {*family.definition.options} - {*family.settings()}:
            raise ValueError(f"{family!r} leaves options out")
        own = [name for name in state if name.startswith(_PROJECTION_PREFIX)]
        projection = projection_from_state({name.removeprefix(_PROJECTION_PREFIX): state[name] for name in own})
        codes, reduced = family.tables * family.hashes, family.reduced_dimension
        if projection.outputs != codes * (reduced or family.dimension or 1):
            raise ValueError(f"{projection!r} does not fit {family!r}")
        lifts = stored_array(state["lifts"], (codes, reduced, family.dimension), np.float32) if reduced else None
        offsets = stored_array(state["offsets"], (codes,), np.float32) if family.width else None
        return cls(family, projection, lifts, offsets, float(state["unit"]))

    def __reduce__(self) -> tuple:
        # The packed lifts depend on the CPU, and the loading process may run on another.
        return self.from_state, (self.state(),)


def stored_array(array: np.ndarray, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return np.ascontiguousarray(array, dtype).reshape(shape)
