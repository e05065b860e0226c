"""The coordinates that an index hashes in: unit rows for cosine, centred, and scaled to a length near one."""

import math
from typing import Self

import numpy as np

from fastidx._util.state import State
from fastidx._util.threads import spans
from fastidx.kernels.cpu.encode import prepare
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros, loadable, round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.metrics import Metric, metric_named
from fastidx.vectors.base import Structured, Vectors

_TRIMMED_SHARE = 0.1  # more resists more outliers, and shifts the mean of skewed rows [recall]
_EXPANDED_BYTES, _FEWEST_EXPANDED = 1 << 20, 24
_UNIT_ROUNDING = 1e-6  # how far making two rows unit length in float32 can move them apart


class Preprocessor:
    """The map (row * factor - mean) * gain, where factor is 1 / length for cosine and 1 otherwise.

    The mean is zero for the dot metric, which a shift would change, and for rows that stay sparse or factored.

    expands: packed bits or factored rows are first made dense, a tile at a time.
    """

    def __init__(self, metric: Metric, mean: np.ndarray, gain: float, expands: bool = False) -> None:
        self.metric, self.mean, self.gain, self.expands = metric, mean, gain, expands
        self._padded_means: dict[np.dtype, np.ndarray] = {}

    @classmethod
    def fit(cls, metric: Metric, sample: Vectors, expands: bool = False) -> Self:
        mean, sample = np.zeros(0, np.float32), expand(sample, metric) if expands else sample
        if isinstance(sample, Structured):
            from fastidx.vectors.products import squared_norms

            lengths = np.ones(1) if metric.normalises else np.sqrt(squared_norms(sample))
        else:
            rows = sample.astype(np.float64)
            if metric.normalises:
                rows /= np.maximum(_lengths(rows), np.finfo(np.float64).tiny)[:, None]
            if metric.euclidean and len(rows):
                # Rows far from a first mean are left out of the second, so that a few huge ones cannot drag it away.
                distances = _lengths(rows - rows.mean(axis=0))
                usual = distances <= np.quantile(distances, 1 - _TRIMMED_SHARE)
                mean = (usual / usual.sum() * rows.T).sum(axis=1).astype(np.float32)
                rows -= mean
            lengths = _lengths(rows)
        typical = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
        return cls(metric, mean, 2.0 ** -min(100, max(-100, round(math.log2(typical)))), expands)

    def expanded(self, rows: Vectors) -> Vectors:
        return expand(rows, self.metric) if self.expands else rows

    def tiles(self, rows: Vectors) -> list[slice]:
        """Parts that are small enough to be `expanded`. There is at least one."""
        is_packed = isinstance(rows, np.ndarray) and self.metric.counts_bits
        most = _EXPANDED_BYTES // (math.prod(rows.shape[1:]) * (8 if is_packed else 4)) if self.expands else len(rows)
        return spans(len(rows), max(_FEWEST_EXPANDED, most)) or [slice(0)]

    def factors(self, rows: Vectors) -> np.ndarray:
        """(n,) the factor of each `expanded` row: 0 marks a zero row under cosine."""
        if isinstance(rows, Structured):
            from fastidx.vectors.products import squared_norms

            lengths = np.sqrt(squared_norms(rows)) if self.metric.normalises else np.ones(len(rows))
            return np.divide(1, lengths, out=lengths, where=lengths > 0)
        factors = np.empty(len(rows), _working_type(rows))
        if self.metric.normalises:
            prepare.unit_factors(loadable(rows), factors)
        else:
            factors.fill(1)
        return factors

    def prepared(self, rows: Vectors, factors: np.ndarray | None = None) -> Vectors:
        """Rows that come with their factors are `expanded` already."""
        if factors is None:
            factors = self.factors(rows := self.expanded(rows))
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
        return self.metric.squared(distances) * self.gain**2

    def prepared_reach(self, distances: np.ndarray) -> np.ndarray:
        """How far apart rows at these l2 or cosine distances can be once prepared."""
        rounding = _UNIT_ROUNDING * self.gain * self.metric.normalises
        return np.sqrt(np.maximum(self.prepared_distances(distances), 0)) + rounding

    def state(self) -> State:
        return {"metric": self.metric.name, "mean": self.mean, "gain": self.gain, "expands": self.expands}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(metric_named(state["metric"]), state["mean"], state["gain"], state["expands"])


def expand(rows: Vectors, metric: Metric) -> np.ndarray:
    """(n, d) of packed bits or factored rows. Dense queries against factored rows stay as they are."""
    if isinstance(rows, Structured):
        from fastidx.vectors.factored_products import expanded

        return expanded(rows, np.float32)  # type: ignore[arg-type]
    return np.unpackbits(rows, axis=1) if metric.counts_bits else rows


def _working_type(rows: np.ndarray) -> np.dtype:
    return rows.dtype if rows.itemsize == 8 else np.dtype(np.float32)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
