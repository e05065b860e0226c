"""How long a query's list must be, and how complete, for its hits to have the recall.

A list of n rows misses a share of them, and more near its end: in proportion to a power p of the rank. A miss costs a
hit if it lies among the hits. It does so among the excluded rows too, since those often come from an earlier search,
and what that missed is now the true answer. A query's *load* weighs the ranks of both, so that the first d come to
d^(1 + p). It then loses load / n^p times the list's share of misses, where a plain search for k loses k times its own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from fastidx.effort import RECALLS
from fastidx.kernels.cpu.search.sifting import Sifted

GROWTH = 3  # of a list over the rows that it is for: longer ones cost more, and need a lower recall [documents]
_POWER = 0.75  # a higher one trusts a long list more: it saves work, and loses recall [documents]
_SPARE = 1.5  # times the depth that is expected: fewer attempts, or fewer rows listed in vain [documents]


class Needs(NamedTuple):
    """What each query is expected to ask of its next list."""

    depths: np.ndarray  # the rows up to its last hit
    loads: np.ndarray

    @classmethod
    def at_first(cls, wanted: np.ndarray, deepest: np.ndarray) -> Self:
        return cls(np.where(deepest > wanted, GROWTH, 1) * wanted / _SPARE, np.zeros(len(wanted)))

    @classmethod
    def after(cls, found: Sifted, is_short: np.ndarray, wanted: np.ndarray, deepest: np.ndarray, length: int) -> Self:
        """Hits are taken to go on as they began. Where none has come, the next list only looks for them."""
        shortfall = wanted / np.maximum(found.counts, 1)
        depths = np.maximum(is_short * np.minimum(length * shortfall, deepest), length)
        is_known = (found.counts > 0) | (depths >= deepest)
        # Where fewer hits than are wanted exist, each miss weighs more.
        return cls(depths, found.loads * np.where(is_short, is_known * (depths / length) ** (1 + _POWER), shortfall))

    def pick(self, queries: np.ndarray) -> Self:
        return type(self)(self.depths[queries], self.loads[queries])

    def put(self, queries: np.ndarray, needs: Self) -> None:
        self.depths[queries], self.loads[queries] = needs

    def lengths(self, wanted: np.ndarray, recall: float) -> np.ndarray:
        """Length makes up for some load, unless the list will be exact anyway."""
        longer = np.minimum((self.loads / wanted) ** (1 / _POWER) + 1, GROWTH * self.depths)
        helps = (1 - recall) * wanted * longer**_POWER >= (1 - RECALLS[-1]) * self.loads
        return np.maximum(_SPARE * self.depths, helps * longer).round().astype(np.int64)

    def care(self, wanted: np.ndarray, length: int) -> float:
        """How many times fewer rows than usual their lists may miss. It comes in steps, so that searches are reused."""
        most = float((self.loads / (wanted * length**_POWER)).max())
        return 1.0 if most <= 1 else 2 ** (math.ceil(2 * math.log2(most)) / 2)


def rank_weights(length: int) -> np.ndarray:
    return np.diff(np.arange(length + 1) ** (1 + _POWER)) * (1 - 1e-9)  # rounding must not overload a plain search


def are_overloaded(found: Sifted, length: int, care: float) -> np.ndarray:
    return found.loads > care * np.maximum(found.counts, 1) * length**_POWER
