"""Draws the linear part of each family: a projection and, for two cross-polytope variants, a lift after it.

The lifted variants are those of Kennedy and Ward, "Fast Cross-Polytope Locality-Sensitive Hashing".
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from fastidx.hashing.family import Family
from fastidx.projections import CP, TRP, TT, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch, Projection
from fastidx.projections.options import check_parameter_count

_MOST_STACKED_SKETCHES = 4
_PRIME = (1 << 31) - 1
_GAUSSIAN_LEVELS = 1 << 10


def values_per_table(family: Any) -> int:
    return family.hashes * (family.dimension or 1)


def _outputs(family: Any) -> int:
    return family.tables * values_per_table(family)


def _rotation(family: Any, shape: tuple[int, ...], generator: np.random.Generator) -> Projection:
    """A table's hashes read different coordinates of one rotation, as long as it has enough of them."""
    if values_per_table(family) <= math.prod(shape):
        return Hadamard(shape, values_per_table(family), generator, rounds=3, tables=family.tables)
    return Hadamard(shape, family.dimension, generator, rounds=3, tables=family.tables * family.hashes)


def _sparse_embedding(family: Any, shape: tuple[int, ...], generator: np.random.Generator) -> Projection:
    """Kane and Nelson's map for each code: stacked count sketches whose slots and signs are random polynomials."""
    stacked, columns = math.gcd(family.reduced_dimension, _MOST_STACKED_SKETCHES), math.prod(shape)
    tables, size = family.tables * family.hashes * stacked, family.reduced_dimension // stacked
    check_parameter_count(tables * columns)
    independence = max(4, math.ceil(math.log(columns)))
    points, signed_slots = np.arange(columns), np.empty((tables, columns), np.int32)
    for slots, coefficients in zip(signed_slots, generator.integers(_PRIME, size=(tables, independence)), strict=True):
        polynomial = np.zeros(columns, np.int64)
        for coefficient in coefficients:
            polynomial = (polynomial * points + coefficient) % _PRIME
        slots[:] = polynomial % (2 * size)
    return CountSketch.from_state({"shape": shape, "size": size, "tables": tables, "signed_slots": signed_slots})


_PROJECTIONS: dict[str | None, Callable[[Any, tuple[int, ...], np.random.Generator], Projection]] = {
    "gaussian": lambda family, shape, seed: Gaussian(shape, _outputs(family), seed),
    "count-sketch": lambda family, shape, seed: CountSketch(shape, family.hashes, seed, tables=family.tables),
    "higher-order-count-sketch": lambda family, shape, seed: HigherOrderCountSketch(
        shape, family.hashes, seed, order=family.order, tables=family.tables
    ),
    "cp": lambda family, shape, seed: CP(shape, _outputs(family), family.rank, seed, family.entries, family.order),
    "tt": lambda family, shape, seed: TT(shape, _outputs(family), family.rank, seed, family.entries, family.order),
    "trp": lambda family, shape, seed: TRP(shape, _outputs(family), family.rank, family.entries, seed, family.order),
    "hadamard": lambda family, shape, seed: Hadamard(shape, family.hashes, seed, tables=family.tables),
    "rotation": _rotation,
    "lifted-hadamard": lambda family, shape, seed: Hadamard(
        shape, family.reduced_dimension, seed, tables=family.tables * family.hashes
    ),
    "lifted-sparse": _sparse_embedding,
}


def draw_projection(family: Family, shape: tuple[int, ...], generator: np.random.Generator) -> Projection:
    """The projection of a family with every option filled in. Its outputs run table by table, hash by hash."""
    return _PROJECTIONS[family.definition.projection](family, shape, generator)


def draw_lifts(family: Any, generator: np.random.Generator) -> np.ndarray:
    """(codes, reduced dimension, dimension) float32: one Gaussian matrix for each code."""
    shape = family.tables * family.hashes, family.reduced_dimension, family.dimension
    check_parameter_count(math.prod(shape))
    if family.definition.projection == "lifted-hadamard":
        return generator.standard_normal(shape, np.float32)
    quantile = statistics.NormalDist().inv_cdf
    levels = np.array([quantile((level + 0.5) / _GAUSSIAN_LEVELS) for level in range(_GAUSSIAN_LEVELS)], np.float32)
    return levels[generator.integers(_GAUSSIAN_LEVELS, size=shape, dtype=np.int16)]
