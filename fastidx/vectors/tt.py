"""Tensors in tensor-train form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastidx.errors import InputError
from fastidx.vectors.factored import Factored
from fastidx.vectors.nested import as_floats


class TTTensors(Factored):
    """A batch of n tensors of shape (d_1, ..., d_N), each a tensor train.

    X[i, j_1, ..., j_N] is the product of the matrices `cores[k][i, :, j_k, :]`.

    Parameters
    ----------
    cores : sequence of array-like
        One array of shape (n, r_{k-1}, d_k, r_k) for each mode, with r_0 = r_N = 1. They are kept as float32, or as
        float64 if given so.

    Raises
    ------
    InputError
        If the arrays do not fit together.
    """

    form = "tt"
    part_name = "core"
    part_axes = ("rows", "left rank", "size", "right rank")

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        super().__init__(cores)

    @property
    def cores(self) -> list[np.ndarray]:
        """The (n, r_{k-1}, d_k, r_k) array of each mode."""
        return self.parts

    def _summed_parts(self, mode: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The two cores on a diagonal, but for the ranks of 1 at the ends of the train, which they share."""
        left, right = one.shape[1] * (mode > 0), one.shape[3] * (mode < len(self.parts) - 1)
        core = np.pad(other, ((0, 0), (left, 0), (0, 0), (right, 0)))
        core[:, : one.shape[1], :, : one.shape[3]] += one
        return core

    def _check_ranks(self) -> None:
        ranks = [(core.shape[1], core.shape[3]) for core in self.cores]
        if [*(left for left, _ in ranks), 1] != [1, *(right for _, right in ranks)]:
            raise InputError(f"tensor-train ranks must start and end at 1 and agree between neighbours, not {ranks}")

    @staticmethod
    def fits_tensorly(tensor: Any) -> bool:
        factors = getattr(tensor, "factors", None)
        return isinstance(factors, (list, tuple)) and all(getattr(core, "ndim", 0) == 3 for core in factors)

    @staticmethod
    def _tensorly_parts(tensor: Any) -> list[np.ndarray]:
        return [as_floats(core, "a tensor-train core") for core in tensor.factors]

    def to_dense(self) -> np.ndarray:
        """Expand the tensors.

        Returns
        -------
        numpy.ndarray, shape (n, d_1, ..., d_N)
            Every value of every tensor.
        """
        train = np.ones((len(self), 1, 1), self.dtype)
        for core in self.cores:
            rows, left, size, right = core.shape
            train = (train @ core.reshape(rows, left, size * right)).reshape(rows, train.shape[1] * size, right)
        return train.reshape(self.shape)
