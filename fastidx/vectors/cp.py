"""Tensors in CP form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastidx.errors import InputError
from fastidx.vectors.factored import Factored
from fastidx.vectors.nested import as_floats


class CPTensors(Factored):
    """A batch of n tensors of shape (d_1, ..., d_N), each a sum of R outer products.

    X[i, j_1, ..., j_N] = Σ_r Π_k `factors[k][i, j_k, r]`.

    Parameters
    ----------
    factors : sequence of array-like
        One array of shape (n, d_k, R) for each mode. They are kept as float32, or as float64 if given so.

    Raises
    ------
    InputError
        If the arrays do not fit together.
    """

    form = "cp"
    part_name = "factor"
    part_axes = ("rows", "size", "rank")

    def __init__(self, factors: Sequence[ArrayLike]) -> None:
        super().__init__(factors)

    @property
    def factors(self) -> list[np.ndarray]:
        """The (n, d_k, R) array of each mode."""
        return self.parts

    def _summed_parts(self, mode: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.concatenate([one, other], axis=2)

    def _check_ranks(self) -> None:
        if len(set(ranks := [factor.shape[2] for factor in self.factors])) > 1:
            raise InputError(f"CP factors must share one rank on their last axis, not {ranks}")

    @staticmethod
    def fits_tensorly(tensor: Any) -> bool:
        # A PARAFAC2 tensor has weights and factors too, but they mean something else.
        return hasattr(tensor, "weights") and hasattr(tensor, "factors") and not hasattr(tensor, "projections")

    @staticmethod
    def _tensorly_parts(tensor: Any) -> list[np.ndarray]:
        factors = [as_floats(factor, "a CP factor") for factor in tensor.factors]
        factors = [factor[:, None] if factor.ndim == 1 else factor for factor in factors]
        if tensor.weights is not None:
            factors[0] = factors[0] * as_floats(tensor.weights, "the CP weights")
        return factors

    def to_dense(self) -> np.ndarray:
        """Expand the tensors.

        Returns
        -------
        numpy.ndarray, shape (n, d_1, ..., d_N)
            Every value of every tensor.
        """
        rows, _, rank = self.factors[0].shape
        terms = np.ones((rows, 1, rank), self.dtype)
        for factor in self.factors[:-1]:
            terms = (terms[:, :, None] * factor[:, None]).reshape(rows, terms.shape[1] * factor.shape[1], rank)
        return (terms @ self.factors[-1].transpose(0, 2, 1)).reshape(self.shape)
