"""What the user hands to a projection, as a batch of rows."""

import math
from typing import Any

import numpy as np

from fastidx.errors import InputError
from fastidx.vectors.base import Vectors
from fastidx.vectors.forms import as_structured
from fastidx.vectors.nested import as_reals


def as_batch(x: Any, name: str) -> Vectors:
    return as_reals(x, name) if (structured := as_structured(x)) is None else structured


def as_rows(x: Any, shape: tuple[int, ...]) -> Vectors:
    """A batch whose rows have `shape`, or as many values where either side is flat. One row becomes a batch of one."""
    batch = as_batch(x, "x")
    if len(batch.shape) > 1 and _fits(batch.shape[1:], shape):
        return batch
    if isinstance(batch, np.ndarray) and batch.ndim and _fits(batch.shape, shape):
        return batch[None]
    raise InputError(f"x has shape {batch.shape}, but this projection takes rows of shape {shape}")


def _fits(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return given == shape or (1 in (len(given), len(shape)) and math.prod(given) == math.prod(shape))


def flat_floats(array: np.ndarray) -> np.ndarray:
    """(n, ...) as C-contiguous float32 (n, d). A value too large for it becomes infinite."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(array, np.float32).reshape(len(array), math.prod(array.shape[1:]))


def check_finite(finite: np.ndarray, first_row: int) -> None:
    """Refuse the first row of (n, values) flags that has a false one."""
    if not finite.all():
        row = first_row + int(finite.all(axis=1).argmin())
        raise InputError(f"row {row} holds NaN, infinity or values too large for float32")


def csr_arrays(rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sparse rows as kernels take them."""
    return rows.indptr, rows.indices, flat_floats(rows.values[None])[0]


def factored_cores(rows: Any) -> list[np.ndarray]:
    """(n, left, d_k, right) for each mode of factored rows. A CP factor has left = 1."""
    return [factor[:, None] for factor in rows.factors] if rows.form == "cp" else list(rows.cores)
