"""The coordinates that an index hashes in: unit rows for cosine, centred, and scaled to a length near one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fastidx.kernels.cpu.encode import prepare
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros, loadable, round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.vectors.base import Structured, Vectors

METRICS = ("l2", "cosine", "dot")
_TRIMMED_SHARE = 0.1
_UNIT_ROUNDING = 1e-6  # how far making two rows unit length in float32 can move them apart


class Frame:
    """prepared = (row * factor - mean) * gain, where factor is 1 / length for cosine and 1 otherwise.

    The mean is zero for the dot metric, which a shift would change, and for sparse and factored rows.
    """

    def __init__(self, metric: str, mean: np.ndarray, gain: float) -> None:
        self.metric, self.mean, self.gain = metric, mean, gain
        self._padded_means: dict[np.dtype, np.ndarray] = {}

    @classmethod
    def fit(cls, metric: str, sample: Vectors) -> Frame:
        mean = np.zeros(0, np.float32)
        if isinstance(sample, Structured):
            from fastidx.vectors.products import squared_norms

            lengths = np.ones(1) if metric == "cosine" else np.sqrt(squared_norms(sample))
        else:
            rows = sample.astype(np.float64)
            if metric == "cosine":
                rows /= np.maximum(_lengths(rows), np.finfo(np.float64).tiny)[:, None]
            if metric != "dot" and len(rows):
                # Rows far from a first mean are left out of the second, so that a few huge ones cannot drag it away.
                distances = _lengths(rows - rows.mean(axis=0))
                usual = distances <= np.quantile(distances, 1 - _TRIMMED_SHARE)
                mean = (usual / usual.sum() * rows.T).sum(axis=1).astype(np.float32)
                rows -= mean
            lengths = _lengths(rows)
        typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        return cls(metric, mean, 2.0 ** -min(100, max(-100, round(math.log2(typical)))))

    def factors(self, rows: Vectors) -> np.ndarray:
        """(n,) the factor of each row: 0 marks a zero row under cosine."""
        if isinstance(rows, Structured):
            from fastidx.vectors.products import squared_norms

            lengths = np.sqrt(squared_norms(rows)) if self.metric == "cosine" else np.ones(len(rows))
            return np.divide(1, lengths, out=lengths, where=lengths > 0)
        factors = np.empty(len(rows), _working_type(rows))
        if self.metric == "cosine":
            prepare.unit_factors(loadable(rows), factors)
        else:
            factors.fill(1)
        return factors

    def prepared(self, rows: Vectors, factors: np.ndarray | None = None) -> Vectors:
        factors = self.factors(rows) if factors is None else factors
        if isinstance(rows, Structured):
            return rows.scaled(factors * self.gain)
        out = aligned_empty(rows.shape, np.float32)
        prepare.centre(loadable(rows), factors, self.padded_mean(rows), self.gain, out)
        return out

    def padded_mean(self, rows: np.ndarray) -> np.ndarray:
        """The mean as the kernels take it for these rows."""
        dtype = _working_type(rows)
        if dtype not in self._padded_means:
            mean = aligned_zeros((round_up(rows.shape[1], LANES),), dtype)
            mean[: len(self.mean)] = self.mean
            self._padded_means[dtype] = mean
        return self._padded_means[dtype]

    def prepared_distances(self, distances: np.ndarray) -> np.ndarray:
        """The squared distances between prepared rows that these distances stand for; for dot, -2 * products."""
        return (distances * distances if self.metric == "l2" else 2 * distances) * self.gain**2

    def prepared_reach(self, distances: np.ndarray) -> np.ndarray:
        """How far apart rows at these l2 or cosine distances can be once prepared."""
        rounding = _UNIT_ROUNDING * self.gain * (self.metric == "cosine")
        return np.sqrt(np.maximum(self.prepared_distances(distances), 0)) + rounding

    def state(self) -> dict[str, Any]:
        return {"metric": self.metric, "mean": self.mean, "gain": self.gain}


def _working_type(rows: np.ndarray) -> np.dtype:
    return rows.dtype if rows.itemsize == 8 else np.dtype(np.float32)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
