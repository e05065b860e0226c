"""float32 matrix product whose result for a row depends on neither the batch nor the thread count, unlike BLAS."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, store_first
from fastidx.kernels.cpu.runtime.memory import aligned_zeros
from fastidx.kernels.cpu.runtime.simd import convert, fma, splat
from fastidx.kernels.cpu.runtime.target import PANEL

REGISTER_ROWS = 6
DEPTH = 1024  # a panel this deep stays in the second-level cache
TILE_ROWS = 16 * REGISTER_ROWS


def pack(matrix: np.ndarray) -> np.ndarray:
    """Lay a (depth, columns) matrix out as (panels, depth, PANEL), so that the product reads it in order."""
    depth, columns = matrix.shape
    packed = aligned_zeros((-(-columns // PANEL), depth, PANEL), np.float32)
    for panel, start in zip(packed, range(0, columns, PANEL), strict=True):
        panel[:, : columns - start] = matrix[:, start : start + PANEL]
    return packed


@kernel
def multiply(rows: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
    """out (n, columns) = rows (n, at least depth) times a packed matrix, which may be `loadable` float16."""
    count, stride = rows.shape
    panels, depth, _ = packed.shape
    columns = out.shape[1]
    for tile in range(0, count, TILE_ROWS):
        for start in range(0, depth, DEPTH):
            for panel in range(panels):
                width = columns - panel * PANEL
                for row in range(tile, min(tile + TILE_ROWS, count), REGISTER_ROWS):
                    last = min(REGISTER_ROWS, count - row) - 1
                    sums = multiply_in_registers(
                        rows, row * stride + start, last, packed, panel * depth + start, min(DEPTH, depth - start)
                    )
                    for offset in range(last + 1):
                        at = (row + offset) * columns + panel * PANEL
                        store_first(out, at, sums[offset] + load_first(out, at, width if start else 0, PANEL), width)


@inline
def multiply_in_registers(
    rows: np.ndarray, first: int, last: int, packed: np.ndarray, panel_row: int, depth: int
) -> tuple:
    """Six rows times one panel, all in registers. Fewer rows repeat the last one."""
    if not last:
        sums = splat(np.float32(0), PANEL)
        for step in range(depth):
            sums = fma(
                convert(load(packed, (panel_row + step) * PANEL, PANEL), np.float32), item(rows, first + step), sums
            )
        return sums, sums, sums, sums, sums, sums
    stride = rows.shape[1]
    at1, at2, at3 = first + min(1, last) * stride, first + min(2, last) * stride, first + min(3, last) * stride
    at4, at5 = first + min(4, last) * stride, first + last * stride
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = splat(np.float32(0), PANEL)
    for step in range(depth):
        weights = convert(load(packed, (panel_row + step) * PANEL, PANEL), np.float32)
        sum0 = fma(weights, item(rows, first + step), sum0)
        sum1 = fma(weights, item(rows, at1 + step), sum1)
        sum2 = fma(weights, item(rows, at2 + step), sum2)
        sum3 = fma(weights, item(rows, at3 + step), sum3)
        sum4 = fma(weights, item(rows, at4 + step), sum4)
        sum5 = fma(weights, item(rows, at5 + step), sum5)
    return sum0, sum1, sum2, sum3, sum4, sum5
