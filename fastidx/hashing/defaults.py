"""Chooses the options that a family leaves out."""

import math
from typing import Any

import numpy as np

from fastidx.errors import InputError
from fastidx.hashing.family import Family, with_defaults
from fastidx.hashing.functions import HashFunctions
from fastidx.vectors.base import Vectors

_LEAST_BUCKET_ROWS = 32  # smaller buckets scan fewer rows, but take more probes [families]
_LARGEST_POLYTOPE = 128  # few large polytopes find neighbours sooner than many small ones [families]
_HIGHER_ORDER_TABLES = 6  # one is a gamble, since its codes pass through the same few slots [families]
_MOST_HASHES = 32  # more would leave most buckets with one row [families]
_EVEN_PRODUCTS = (1, 2, 4, 6, 9, 12, 15, 16, 18, 20, 24, 28, 30, _MOST_HASHES)
_HIGHER_ORDER_BITS = 3  # its codes are correlated for that reason, so it needs more [families]
_LEAST_COLUMNS_PER_SLOT = 2  # an empty slot of a count sketch gives every row the same code
_RANK = 4  # a higher one is nearer the Gaussian's law, and dearer [families]
_REDUCED_DIMENSION = 64  # a lower one hashes sooner, but distorts angles [families]

_PLAIN_HASHES = 16
_PLAIN_WIDTH = 4.0
_MOST_DIMENSION = 1024


def without_data(family: Family, shape: tuple[int, ...]) -> Family:
    """Defaults from the shape of a row alone."""
    _require_random(family)
    return _with_projection_defaults(
        with_defaults(
            family,
            tables=1,
            hashes=1 if family.definition.rule == "cross-polytope" else _hashes(family, _PLAIN_HASHES, shape),
            width=_PLAIN_WIDTH,
            dimension=min(math.prod(shape), _MOST_DIMENSION),
        ),
        shape,
    )


def for_collection(
    family: Family, shape: tuple[int, ...], sample: Vectors, rows: int, seed: int, unit: float
) -> Family:
    """Defaults that give a collection of `rows` rows like the sample buckets worth scanning."""
    _require_random(family)
    # Buckets grow slowly with the collection, because a probe costs as much as scanning many rows.
    bits = math.log2(max(2, rows / max(_LEAST_BUCKET_ROWS, math.cbrt(rows))))
    if family.definition.projection == "higher-order-count-sketch":
        family, bits = with_defaults(family, tables=_HIGHER_ORDER_TABLES), bits + _HIGHER_ORDER_BITS
    family = with_defaults(family, tables=1)
    if family.definition.rule == "cross-polytope":
        return _with_projection_defaults(_with_polytopes(family, bits, shape), shape)
    family = _with_projection_defaults(family, shape)
    if family.definition.rule == "e2lsh":
        # Cells spread a row's neighbours over more buckets than signs do.
        return _with_cells(family, max(1, bits - 1), shape, sample, seed, unit)
    return with_defaults(family, hashes=_hashes(family, bits, shape))


def _require_random(family: Family) -> None:
    if family.definition.projection is None:
        raise InputError(
            f"family {family.name!r} is fitted to data, so only an index can use it: "
            "to hash without one, choose a random family such as 'cross-polytope'"
        )


def _with_projection_defaults(family: Family, shape: tuple[int, ...]) -> Family:
    return with_defaults(
        family,
        order=max(2, len(shape)),
        rank=_RANK,
        entries="gaussian" if family.definition.projection == "trp" else "sign",
        reduced_dimension=_REDUCED_DIMENSION,
    )


def _hashes(family: Family, wanted: float, shape: tuple[int, ...]) -> int:
    if family.definition.projection in ("count-sketch", "higher-order-count-sketch"):
        wanted = min(wanted, math.prod(shape) // _LEAST_COLUMNS_PER_SLOT)
    hashes = max(1, round(min(wanted, _MOST_HASHES)))
    if family.definition.projection == "higher-order-count-sketch":
        # Its slots are shared among the modes, and a mode that gets only one or two loses most of the row.
        return min(size for size in _EVEN_PRODUCTS if size >= hashes)
    return hashes


def _with_polytopes(family: Family, bits: float, shape: tuple[int, ...]) -> Family:
    columns = math.prod(shape)
    largest = family.dimension or min(columns, _LARGEST_POLYTOPE)
    needed = bits / math.log2(2 * largest)
    hashes = family.hashes or _hashes(family, needed if family.dimension else math.ceil(needed), shape)
    return with_defaults(
        family, hashes=hashes, dimension=min(max(1, round(2 ** (bits / hashes - 1))), columns, _MOST_DIMENSION)
    )


def _with_cells(family: Any, bits: float, shape: tuple[int, ...], sample: Vectors, seed: int, unit: float) -> Family:
    """Make two random rows share all the cells of a table about as rarely as they would share `bits` signs."""
    if family.width and family.hashes:
        return family
    trial: Any = with_defaults(family, hashes=_hashes(family, bits, shape), width=1.0)
    gaps = _gaps(HashFunctions.draw(trial, shape, seed), sample) / unit
    if not len(gaps):  # nothing to learn from, but prepared values are of order 1
        return with_defaults(family, hashes=trial.hashes, width=_PLAIN_WIDTH / unit)
    if family.width:
        return with_defaults(family, hashes=_hashes(family, bits / _cell_bits(gaps, family.width), shape))
    narrow, wide = math.log(gaps.min()), math.log(gaps.max()) + 10
    while wide - narrow > 0.01:
        middle = (narrow + wide) / 2
        too_fine = _cell_bits(gaps, math.exp(middle)) * trial.hashes > bits
        narrow, wide = (middle, wide) if too_fine else (narrow, middle)
    return with_defaults(family, hashes=trial.hashes, width=float(f"{math.exp(wide):.3g}"))


def _gaps(functions: HashFunctions, sample: Vectors) -> np.ndarray:
    """The distances between the projections of random pairs of rows that differ, at E2LSH's scale."""
    values = functions.values(sample)[:, :_MOST_HASHES].astype(np.float64) * math.sqrt(functions.projection.size)
    with np.errstate(invalid="ignore"):
        gaps = np.abs(np.diff(np.random.default_rng(0).permutation(values), axis=0))
    return gaps[(gaps > 0) & np.isfinite(gaps)]


def _cell_bits(gaps: np.ndarray, width: float) -> float:
    """-log2 of the chance, over a uniform offset, that two rows fall in one cell."""
    chance = 1 - np.minimum(gaps, width).mean() / width
    return -math.log2(np.clip(chance, 1e-9, 1 - 1e-9))
