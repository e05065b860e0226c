"""Sparse rows times a dense matrix."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store_first
from fastidx.kernels.cpu.runtime.simd import fma, splat
from fastidx.kernels.cpu.runtime.target import PANEL


@kernel
def multiply_sparse(rows: tuple, packed: np.ndarray, out: np.ndarray) -> None:
    """out (n, columns) = CSR rows (indptr, indices, values) times a matrix from `matmul.pack`."""
    indptr, indices, values = rows
    panels, depth, _ = packed.shape
    count, columns = out.shape
    for panel in range(panels):
        for row in range(count):
            total = splat(np.float32(0), PANEL)
            for entry in range(indptr[row], indptr[row + 1]):
                weights = load(packed, (panel * depth + item(indices, entry)) * PANEL, PANEL)
                total = fma(weights, item(values, entry), total)
            store_first(out, row * columns + panel * PANEL, total, columns - panel * PANEL)
