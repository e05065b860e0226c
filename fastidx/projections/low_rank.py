"""Algorithm 1 of Sun, Guo, Tropp and Udell, "Tensor Random Projection for Low Memory Dimension Reduction"."""

import math
from typing import Any

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.threads import spans
from fastidx.errors import InputError
from fastidx.projections.inputs import as_batch, csr_arrays, flat_floats
from fastidx.projections.options import Seed, Shape
from fastidx.projections.trp import TRP

_CHUNK_VALUES = 1 << 22


def low_rank(
    matrix: Any,
    rank: int,
    *,
    runs: int = 1,
    shape: Shape | None = None,
    base: str = "gaussian",
    seed: Seed = 0,
    threads: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Approximate a matrix X by the product of two thin ones.

    The product is the mean over the runs of Q Qᵀ X, where Q is an orthonormal basis of a TRP sketch of X.

    Parameters
    ----------
    matrix : array-like or sparse matrix, shape (n, d)
        An array with more than two axes is unfolded along its first.
    rank : int
        The number of columns of each sketch.
    runs : int, default 1
        The number of independent sketches.
    shape : tuple of int, optional
        The modes that a row is folded into.
    base : {"gaussian", "sparse", "very-sparse"}, default "gaussian"
        The law of each mode's map.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    threads : int, optional
        The number of threads. By default it is every core that the process may use.

    Returns
    -------
    tuple of numpy.ndarray
        float32 factors of shapes (n, runs * rank) and (runs * rank, d).

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    """
    rows = as_batch(matrix, "matrix")
    if len(rows.shape) < 2 or 0 in rows.shape:
        raise InputError(f"matrix must have rows and columns, not the shape {rows.shape}")
    if not isinstance(rows, np.ndarray) and rows.form != "sparse":
        raise InputError("matrix must be dense or sparse: call to_dense() on factored tensors")
    dimension = math.prod(rows.shape[1:])
    rank, runs = whole_number(rank, "rank", most=min(len(rows), dimension)), whole_number(runs, "runs")
    # The columns of a TRP are independent, so one wide sketch serves all the runs in one pass.
    projection = TRP(rows.shape[1:] if shape is None else shape, runs * rank, base=base, seed=seed)
    sketches = np.hsplit(projection.transform(rows, threads=threads), runs)
    bases = np.hstack([np.linalg.qr(sketch)[0] for sketch in sketches])
    if isinstance(rows, np.ndarray):
        coefficients = np.zeros((runs * rank, dimension), np.float32)
        for span in spans(len(rows), _CHUNK_VALUES // dimension):
            coefficients += bases[span].T @ flat_floats(rows[span])
    else:
        indptr, indices, values = csr_arrays(rows)
        weighted = (np.repeat(column, np.diff(indptr)) * values for column in bases.T)
        coefficients = np.array([np.bincount(indices, terms, dimension) for terms in weighted], np.float32)
    return bases / runs, coefficients
