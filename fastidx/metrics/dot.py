"""The inner product, negated so that smaller is nearer."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from fastidx.metrics.base import Metric

if TYPE_CHECKING:
    import numpy as np


class Dot(Metric):
    name = "dot"
    normalises = False
    euclidean = False
    spherical = True
    counts_bits = False
    sums_differences = False
    least_distance = -math.inf
    copy_distance = -math.inf
    zero_query_distance = 0.0

    @staticmethod
    def from_products(product: float, row_norm: float, query_norm: float) -> float:
        return 0.0 - product

    @staticmethod
    def least_product(distance: float, row_norm: float, query_norm: float) -> float:
        return 0.0 - distance

    def squared(self, distances: np.ndarray) -> np.ndarray:
        return 2 * distances
