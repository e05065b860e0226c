"""The number of bits in which two rows differ."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fastidx.metrics.base import Metric

if TYPE_CHECKING:
    import numpy as np


class Hamming(Metric):
    name = "hamming"
    normalises = False
    euclidean = True
    spherical = True
    counts_bits = True
    sums_differences = False
    least_distance = 0.0
    copy_distance = 0.0
    zero_query_distance = None

    @staticmethod
    def from_products(product: float, row_norm: float, query_norm: float) -> float:
        return query_norm + row_norm - 2 * product

    @staticmethod
    def least_product(distance: float, row_norm: float, query_norm: float) -> float:
        return (query_norm + row_norm - distance) / 2

    def squared(self, distances: np.ndarray) -> np.ndarray:
        return distances
