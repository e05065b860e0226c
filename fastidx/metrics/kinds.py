"""The metrics themselves."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from fastidx.metrics.base import Metric

if TYPE_CHECKING:
    import numpy as np


class L2(Metric):
    """Euclidean distance, not squared."""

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


class Cosine(Metric):
    """1 − the cosine of the angle between two rows, and 1 if either is zero."""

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


class Dot(Metric):
    """The inner product, negated so that smaller is nearer."""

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


class Hamming(Metric):
    """The number of bits in which two rows differ."""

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


class Jaccard(Metric):
    """1 − the members that two sets share / the members of either, and 0 between two empty sets."""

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
