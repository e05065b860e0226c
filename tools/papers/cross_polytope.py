"""Kennedy and Ward, "Fast Cross-Polytope Locality-Sensitive Hashing", section 5."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fastidx.hashing.family import Family
from fastidx.hashing.hasher import Hasher
from tools.papers.report import Report, panels, turned, unit_rows

HASHERS, PAIRS = 20, 1000
DISTANCES = np.linspace(0.2, 1.4, 7)


def _variants(columns: int) -> dict[str, tuple[str, dict[str, Any], str]]:
    """A label's family, options and line style."""
    return {
        "dense": ("dense-cross-polytope", {}, "k-"),
        "HD₃HD₂HD₁": ("cross-polytope", {}, "o"),
        "fast": ("fast-cross-polytope", {}, "s"),
        "discrete": ("discrete-cross-polytope", {}, "x"),
        "fast, m = ⌈ln d⌉": ("fast-cross-polytope", {"reduced_dimension": math.ceil(math.log(columns))}, ":"),
    }


def _collision_rates(family: Family, points: np.ndarray) -> np.ndarray:
    """(distances,) from points (HASHERS, 1 + distances, PAIRS, d)."""
    codes = np.array(
        [Hasher(family, rows.shape[-1], seed).codes(np.vstack(rows)) for seed, rows in enumerate(points)]
    ).reshape(points.shape[:3])
    return (codes[:, 1:] == codes[:, :1]).mean(axis=(0, 2))


def collisions_by_distance(report: Report) -> None:
    figure, grid = panels(2, 3, sharex=True, sharey=True)
    generator, table = np.random.default_rng(0), []
    for row, columns in zip(grid, (128, 256), strict=True):
        first = unit_rows(generator.standard_normal((HASHERS, PAIRS, columns), np.float32))
        points = np.stack([first, *(turned(first, angle, generator) for angle in 2 * np.arcsin(DISTANCES / 2))], axis=1)
        for axes, dimension in zip(row, (columns, columns // 2, columns // 4), strict=True):
            cells = []
            for label, (name, options, style) in _variants(columns).items():
                rates = _collision_rates(Family(name, dimension=dimension, **options), points)
                axes.semilogy(DISTANCES, rates, style, fillstyle="none", label=label)
                cells.append(f"{rates[1]:.3f} / {rates[5]:.3f}")
            axes.set_title(f"d = {columns}, d′ = {dimension}")
            table.append([columns, dimension, *cells])
    grid[0, 0].legend()
    figure.supxlabel("distance on the unit sphere")
    figure.supylabel("collision probability")
    report.plot("cross-polytope-collisions", figure)
    report.table("cross-polytope-collisions", ["d", "d′", *_variants(128)], table)
