"""Working arrays that may outgrow a memory budget. If so, they are maps of temporary files.

Touching a row of a map makes many pages around it resident. So scattered rows are copied out and back in one sweep.
"""

import math
import mmap
import os
import tempfile
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from fastidx._util import memory_maps
from fastidx._util.threads import map_threads
from fastidx.errors import writing
from fastidx.kernels.cpu.runtime.memory import aligned_empty

_WINDOW_BYTES = 1 << 23


def temporary(shape: tuple[int, ...], dtype: DTypeLike, on_disk: bool) -> np.ndarray:
    if not on_disk:
        return aligned_empty(shape, dtype)
    size = max(1, math.prod(shape) * np.dtype(dtype).itemsize)
    with writing(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):  # a disk that fills up under a map ends the process
            os.posix_fallocate(file.fileno(), 0, size)
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), size))


def release(*arrays: np.ndarray) -> None:
    """Hand back the pages of those that are on disk. They keep what was written to them."""
    for array in arrays:
        if isinstance(array.base, mmap.mmap):
            memory_maps.release(pa.py_buffer(array.base))


def gather(array: np.ndarray, rows: np.ndarray, threads: int = 1) -> np.ndarray:
    """array[rows], for rows in any order."""
    out = aligned_empty((len(rows), *array.shape[1:]), array.dtype)
    if not isinstance(array.base, mmap.mmap):
        return array.take(rows, 0, out, "clip")
    if (rows[1:] < rows[:-1]).any():
        order = rows.argsort()
        out[order] = gather(array, rows[order], threads)
    else:
        _sweep(array, rows, lambda part: array.take(rows[part], 0, out[part], "clip"), threads)
    return out


def scatter(array: np.ndarray, rows: np.ndarray, values: np.ndarray, threads: int) -> None:
    """array[rows] = values, for ascending rows."""
    _sweep(array, rows, lambda part: array.__setitem__(rows[part], values[part]), threads)


def _sweep(array: np.ndarray, rows: np.ndarray, copy: Callable[[slice], object], threads: int) -> None:
    def in_window(part: slice) -> None:
        copy(part)
        release(array)

    firsts = np.arange(0, len(array), max(1, _WINDOW_BYTES // array.strides[0]), dtype=rows.dtype)
    edges = np.unique([*rows.searchsorted(firsts), len(rows)]).tolist()
    map_threads(in_window, list(map(slice, edges, edges[1:])), threads)
