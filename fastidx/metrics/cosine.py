"""1 − the cosine of the angle between two rows, and 1 if either is zero."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from fastidx.metrics.base import Metric

if TYPE_CHECKING:
    import numpy as np


class Cosine(Metric):
    name = "cosine"
    normalises = True
    euclidean = True
    spherical = True
    counts_bits = False
    sums_differences = False
    least_distance = 0.0
    copy_distance = 1e-15
    zero_query_distance = 1.0

    @staticmethod
    def from_products(product: float, row_norm: float, query_norm: float) -> float:
        norms = row_norm * query_norm
        return min(max(1 - product / math.sqrt(norms), 0.0), 2.0) if norms else 1.0

    @staticmethod
    def least_product(distance: float, row_norm: float, query_norm: float) -> float:
        return (1 - distance) * math.sqrt(row_norm * query_norm)

    def squared(self, distances: np.ndarray) -> np.ndarray:
        return 2 * distances
