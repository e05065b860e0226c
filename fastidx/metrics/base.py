"""What a metric must say about itself."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from fastidx.errors import InputError

if TYPE_CHECKING:
    import numpy as np


class Metric(ABC):
    """All that differs between metrics. No attribute has a default, so a new metric must answer every question."""

    name: str
    normalises: bool  # rows are scaled to length 1 before they are sketched
    # Preprocessed rows are ranked by Euclidean distance, and so may be centred. Otherwise by their inner product.
    euclidean: bool
    spherical: bool  # direction matters more than length, so k-means keeps a centroid as long as its rows
    counts_bits: bool  # a row is a set (packed bits, or a sparse row's columns), and a product counts what is shared
    sums_differences: bool  # the distance is the root of the summed squared differences, which do not cancel
    least_distance: float
    copy_distance: float  # the most that a row can be from its own copy, or -infinity if that says nothing
    zero_query_distance: float | None  # of a zero query from every row, if that is one value

    @staticmethod
    @abstractmethod
    def from_products(product: float, row_norm: float, query_norm: float) -> float:
        """The distance, from the inner product and the two squared lengths. It is compiled into the re-rank."""

    @staticmethod
    @abstractmethod
    def least_product(distance: float, row_norm: float, query_norm: float) -> float:
        """The reverse of `from_products`. It must be linear in `row_norm`, unless the metric `ignores_length`."""

    @property
    def ignores_length(self) -> bool:
        return self.normalises and not self.counts_bits

    @abstractmethod
    def squared(self, distances: np.ndarray) -> np.ndarray:
        """The most squared Euclidean distance that each stands for, after any normalising; else -2 * the products."""

    def checked_radius(self, radius: object) -> float:
        least = self.least_distance
        if isinstance(radius, bool) or not isinstance(radius, numbers.Real) or not least <= float(radius) < math.inf:
            bound = f" of at least {least:g}" if math.isfinite(least) else ""
            raise InputError(f"radius must be a finite number{bound}, not {radius!r}")
        return float(radius)
