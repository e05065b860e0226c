"""Tensors and sparse rows that would not fit in memory if dense, with a neighbour planted for each query."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import fastidx
from tools.bench.harness.child import Steps
from tools.bench.harness.measure import peak_bytes, timed
from tools.bench.harness.workload import K

TENSORS, ORDER, LENGTH, RANK = 10_000, 8, 32, 4
SPARSE_ROWS, SPARSE_DIMENSION, NON_ZEROS = 200_000, 1 << 20, 100
QUERIES = 200
FACTOR_NOISE = 0.1  # in each of 8 modes, which leaves a cosine of about 0.96
REPLACED_NON_ZEROS = 10
CASES = {
    "cp": f"CP tensors of {LENGTH}^{ORDER}, rank {RANK}",
    "tt": f"TT tensors of {LENGTH}^{ORDER}, rank {RANK}",
    "sparse": f"sparse rows of 2^20, {NON_ZEROS} non-zeros",
}


def tensors(form: str, count: int, planted: np.ndarray, generator: np.random.Generator) -> tuple[Any, Any]:
    ranks = (1, *[RANK] * (ORDER - 1), 1)
    shapes = [(LENGTH, RANK) if form == "cp" else (ranks[k], LENGTH, ranks[k + 1]) for k in range(ORDER)]

    def normal(rows: int, shape: tuple[int, ...]) -> np.ndarray:
        return generator.standard_normal((rows, *shape), np.float32) / LENGTH**0.5

    parts = [normal(count, shape) for shape in shapes]
    moved = [part[planted] + FACTOR_NOISE * normal(len(planted), part.shape[1:]) for part in parts]
    kind = fastidx.CPTensors if form == "cp" else fastidx.TTTensors
    return kind(parts), kind(moved)


def sparse_rows(count: int, planted: np.ndarray, generator: np.random.Generator) -> tuple[Any, Any]:
    from scipy.sparse import csr_array

    def matrix(values: np.ndarray, columns: np.ndarray) -> Any:
        starts = np.arange(0, values.size + 1, NON_ZEROS, dtype=np.int32)
        rows = csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), SPARSE_DIMENSION))
        rows.sum_duplicates()
        return rows

    values = generator.standard_normal((count, NON_ZEROS), np.float32)
    columns = generator.integers(SPARSE_DIMENSION, size=values.shape, dtype=np.int32)
    moved = columns[planted]
    moved[:, :REPLACED_NON_ZEROS] = generator.integers(SPARSE_DIMENSION, size=(len(planted), REPLACED_NON_ZEROS))
    queries = matrix(values[planted], moved)
    return matrix(values, columns), queries


def find_planted(scratch: Path, form: str, share: float) -> Steps:
    generator = np.random.default_rng(0)
    count = round(share * (SPARSE_ROWS if form == "sparse" else TENSORS))
    planted = generator.integers(count, size=QUERIES)
    rows, queries = (
        sparse_rows(count, planted, generator) if form == "sparse" else tensors(form, count, planted, generator)
    )
    build_seconds, index = timed(fastidx.build, rows, scratch / "index", progress=False)
    seconds, hits = timed(index.search, queries, K)
    yield {
        "rows": count,
        "build_seconds": build_seconds,
        "speed": QUERIES / seconds,
        "found": float(np.mean(hits.ids[:, 0] == planted)),
        "peak_bytes": peak_bytes(),
    }
