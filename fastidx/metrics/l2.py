"""Euclidean distance, not squared."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from fastidx.metrics.base import Metric

if TYPE_CHECKING:
    import numpy as np


class L2(Metric):
    name = "l2"
    normalises = False
    euclidean = True
    spherical = False
    counts_bits = False
    sums_differences = True
    least_distance = 0.0
    copy_distance = 0.0
    zero_query_distance = None

    @staticmethod
    def from_products(product: float, row_norm: float, query_norm: float) -> float:
        return math.sqrt(max(query_norm + row_norm - 2 * product, 0.0))

    @staticmethod
    def least_product(distance: float, row_norm: float, query_norm: float) -> float:
        return (query_norm + row_norm - distance * distance) / 2

    def squared(self, distances: np.ndarray) -> np.ndarray:
        return distances * distances
