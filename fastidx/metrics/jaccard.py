"""1 − the members that two sets share / the members of either, and 0 between two empty sets."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fastidx.metrics.base import Metric

if TYPE_CHECKING:
    import numpy as np


class Jaccard(Metric):
    name = "jaccard"
    normalises = True  # the cosine of two sets ranks them nearly as this metric does
    euclidean = True
    spherical = True
    counts_bits = True
    sums_differences = False
    least_distance = 0.0
    copy_distance = 0.0
    zero_query_distance = None

    @staticmethod
    def from_products(product: float, row_norm: float, query_norm: float) -> float:
        either = query_norm + row_norm - product
        return (either - product) / either if either else 0.0

    @staticmethod
    def least_product(distance: float, row_norm: float, query_norm: float) -> float:
        return (query_norm + row_norm) * (1 - distance) / (2 - distance) if distance < 1 else 0.0

    def squared(self, distances: np.ndarray) -> np.ndarray:
        """A cosine is at least the Dice coefficient, and equals it for sets of one size."""
        return 2 * distances.clip(max=1) / (2 - distances.clip(max=1))
