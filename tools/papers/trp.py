"""Sun, Guo, Tropp and Udell, "Tensor Random Projection for Low Memory Dimension Reduction": Table 2, Algorithm 1."""

from __future__ import annotations

import numpy as np

from fastidx.projections import TRP, low_rank
from tools.papers.report import Report, panels, unit_rows

SIZE, VECTORS, COSINE_RUNS = 50, 100, 100
BASES = ("gaussian", "sparse", "very-sparse")
# A TRP of order 1 is the plain random projection with the same entries.
MAPS = {"RP": (1, 1), "TRP": (2, 1), "TRP(5)": (2, 5)}
PUBLISHED = {"RP": (0.1409, 0.1407, 0.1412), "TRP": (0.1431, 0.1431, 0.1520), "TRP(5)": (0.1412, 0.1411, 0.1427)}

TRUE_RANK, SKETCH_SIZES, SKETCH_RUNS = 5, (5, 10, 15, 20, 25), 20
TENSORS = ((2, 30), (3, 10), (4, 6))  # order, and the square root of a mode's length


def cosine_errors(report: Report) -> None:
    rows = unit_rows(np.random.default_rng(0).standard_normal((VECTORS, 100 * 100), np.float32))
    cosines, pairs = rows @ rows.T, np.triu_indices(VECTORS, 1)

    def cell(order: int, replicates: int, base: str, published: float) -> str:
        errors = []
        for seed in range(1, COSINE_RUNS + 1):
            projected = TRP(100 * 100, SIZE, replicates, base, seed, order).transform(rows)
            errors.append(np.sqrt(np.mean((projected @ projected.T - cosines)[pairs] ** 2)))
        return f"{np.mean(errors):.4f} ± {np.std(errors):.4f} ({published:.4f})"

    table = [[name, *(cell(*MAPS[name], *case) for case in zip(BASES, PUBLISHED[name], strict=True))] for name in MAPS]
    report.table("trp-cosine", ["map", *BASES], table)


def _noisy_unfolding(order: int, length: int, generator: np.random.Generator) -> np.ndarray:
    tensor = generator.random((TRUE_RANK,) * order)
    for _ in range(order):
        tensor = np.tensordot(tensor, np.linalg.qr(generator.standard_normal((length, TRUE_RANK)))[0], (0, 1))
    tensor += np.sqrt(0.01 * np.mean(tensor**2)) * generator.standard_normal(tensor.shape)
    return tensor.reshape(length, -1).astype(np.float32)


def _relative_error(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    return float(np.linalg.norm(matrix - left @ right) / np.linalg.norm(matrix))


def _gaussian_low_rank(matrix: np.ndarray, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    basis = np.linalg.qr(matrix @ np.random.default_rng(seed).standard_normal((matrix.shape[1], size), np.float32))[0]
    return basis, basis.T @ matrix


def low_rank_errors(report: Report) -> None:
    figure, row = panels(1, len(TENSORS), sharey=True)
    table = []
    for axes, (order, root) in zip(row, TENSORS, strict=True):
        matrix, modes = _noisy_unfolding(order, root**2, np.random.default_rng(0)), (root,) * (2 * order - 2)
        errors = np.empty((3, len(SKETCH_SIZES), SKETCH_RUNS))
        for column, seed in np.ndindex(errors.shape[1:]):
            size = SKETCH_SIZES[column]
            structured = (low_rank(matrix, size, runs=runs, shape=modes, seed=seed) for runs in (1, 5))
            for method, factors in enumerate([_gaussian_low_rank(matrix, size, seed), *structured]):
                errors[method, column, seed] = _relative_error(matrix, *factors)
        for label, runs in zip(("Gaussian", "TRP", "TRP, mean of 5 runs"), errors, strict=True):
            interval = 1.96 * runs.std(axis=1) / SKETCH_RUNS**0.5
            axes.errorbar(SKETCH_SIZES, runs.mean(axis=1), interval, capsize=3, label=label)
        axes.set(title=(title := f"N = {order}, {len(matrix)} × {matrix.shape[1]:,}"), xlabel="sketch size k")
        table.append([title, *(" / ".join(f"{error:.3f}" for error in runs.mean(axis=1)[::2]) for runs in errors)])
    row[0].set_ylabel("relative error")
    row[0].legend()
    report.plot("trp-low-rank", figure)
    report.table("trp-low-rank", ["matrix", "Gaussian, k = 5 / 15 / 25", "TRP", "TRP, mean of 5 runs"], table)
