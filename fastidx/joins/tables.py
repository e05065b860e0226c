"""How many cross-polytope tables a self-join needs, and of what shape.

A sketch of length R is at an angle of at most asin(r / R) from any other within r of it. The collision law at that
angle tells how many tables the row must be in for each of its pairs to share a bucket with the asked chance. The
shortest sketches would need the most. Those that need more than there are form the *core*, whose rows all meet.

The hash is that of Andoni, Indyk, Laarhoven, Razenshteyn and Schmidt, "Practical and Optimal LSH for Angular Distance".
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.scrambling import scrambled
from fastidx.kernels.cpu.join.polytopes import polytope_labels
from fastidx.kernels.cpu.join.records import TERMS
from fastidx.kernels.cpu.runtime.memory import aligned_empty

SINE_STEPS = 512
MOST_TABLES = 250
_DIMENSIONS, _MOST_HASHES = (16, 32, 64, 128), 8
_FEW_TABLES = 4  # rows that need fewer get one more: a border through a tight clump parts many pairs at once [joins]
_TRIALS = 8192
_LAW_DISCOUNT = 0.99  # for the error of the simulation, and for rotations that are not quite random [joins]


class Tables(NamedTuple):
    """The number and shape of a self-join's hash tables."""

    number: int  # of tables
    hashes: int  # in each table
    dimension: int  # of each hash
    seed: int
    needs: np.ndarray  # (SINE_STEPS + 1,) uint8: the tables that a row must be in, by its `sine_steps`

    def labels(self, table: int, records: np.ndarray, members: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """uint64 of 32 bits. Rows of other groups share a label only by chance. Table -1 is the core's."""
        labels = scrambled(groups)
        if table >= 0:
            padded, needed = rotated_length(records.shape[1]), self.hashes * self.dimension
            length = min(padded, 1 << (needed - 1).bit_length())
            signs = np.random.default_rng([self.seed, 5, table]).integers(0, 2, (-(-needed // length), padded)) * 2 - 1
            work = aligned_empty((length,), np.float32)
            polytope_labels(records, members, signs.astype(np.float32), self.hashes, self.dimension, work, labels)
        return labels >> np.uint64(32)


def rotated_length(record_words: int) -> int:
    return 1 << (4 * (record_words - TERMS) - 1).bit_length()


def sine_steps(sines: np.ndarray) -> np.ndarray:
    return np.ceil(np.minimum(sines, 1) * SINE_STEPS).astype(np.int16)


def shapes(record_words: int, recall: float, seed: int) -> Iterator[Tables]:
    """Every shape of table that is worth weighing, with their number left at 0."""
    for dimension in [size for size in _DIMENSIONS if size <= rotated_length(record_words)][-2:]:
        for hashes in range(1, _MOST_HASHES + 1):
            chances = np.clip((_LAW_DISCOUNT * collision_law(dimension)) ** hashes, 1e-9, None)
            needs = np.minimum(np.ceil(math.log1p(-recall) / np.log1p(-chances)), MOST_TABLES + 1)
            needs += needs < _FEW_TABLES
            yield Tables(0, hashes, dimension, seed, needs.astype(np.uint8))


@functools.cache
def collision_law(dimension: int) -> np.ndarray:
    """(SINE_STEPS + 1,) the chance that two directions get one hash, by the sine of their angle.

    A direction is turned towards a random other one. A hash's cell is convex, so each trial leaves it just once.
    """
    own, other = np.random.default_rng(0).standard_normal((2, _TRIALS, dimension), np.float32)
    axis = np.abs(own).argmax(axis=1)[:, None]
    sign = np.sign(np.take_along_axis(own, axis, 1))
    lead, drift = sign * np.take_along_axis(own, axis, 1), sign * np.take_along_axis(other, axis, 1)
    # Coordinate j overtakes the largest where the angle's cotangent falls to this, with either sign.
    rates = [(way * other - drift) / np.maximum(lead - way * own, np.float32(1e-30)) for way in (1, -1)]
    leaving = np.sort(1 / np.hypot(1, np.maximum(np.maximum(*rates).max(axis=1), 0)))
    return 1 - leaving.searchsorted(np.arange(SINE_STEPS + 1) / SINE_STEPS, "right") / _TRIALS
