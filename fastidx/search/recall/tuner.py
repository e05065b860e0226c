"""Finds the effort that delivers a recall on a sample, for searches and joins alike.

Where one trial shows the recall of many efforts, the `cheapest` is taken. Otherwise `tune` raises one until it serves.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

Setting = TypeVar("Setting")

_WORTHWHILE_GAIN = 0.2  # of the misses, that a cheaper step must find to be taken before a dearer one [joins]


class Recall(NamedTuple):
    """The share of a sample's true answer that an effort has found, or that each of an array of efforts has."""

    measured: Any
    error: Any = 0.0  # the standard error of that
    assured: Any = 0.0  # the share that may be relied on

    @classmethod
    def of(cls, found: np.ndarray, wanted: np.ndarray | int, doubt: float) -> Self:
        """From each query's counts, less `doubt` standard errors. One more miss is assumed, since none is no proof."""
        total = np.broadcast_to(wanted, found.shape).sum()
        measured = float(found.sum() / total)
        error = math.sqrt(np.square(found - measured * wanted).sum() + 1) / total
        return cls(measured, error, measured - doubt * error)


def count_found(distances: np.ndarray, true_distances: np.ndarray) -> np.ndarray:
    """(queries,): a hit counts if it is no farther than the true k-th neighbour."""
    worst = true_distances[:, -1:]
    return np.count_nonzero(distances <= worst + 1e-9 * np.abs(worst), axis=1)


def cheapest(prices: np.ndarray, recall: Recall, target: float) -> tuple[int, ...] | None:
    """The place of the least price at which the target is assured, if it is at any."""
    offers = np.where(recall.assured >= target, prices, np.inf)
    return tuple(map(int, np.unravel_index(offers.argmin(), offers.shape))) if offers.min() < np.inf else None


def tune(
    effort: Setting,
    judge: Callable[[Setting], Recall],
    steps: Callable[[Setting, Recall], Sequence[Setting]],
    target: float,
) -> tuple[Setting | None, Recall]:
    """`steps` are the ways to raise an effort, cheapest first. Where there is none, the result is None."""
    recall = judge(effort)
    while recall.assured < target:
        if not (offers := steps(effort, recall)):
            return None, recall
        wanted = recall.measured + _WORTHWHILE_GAIN * (1 - recall.measured)
        for effort in offers:
            if (recall := judge(effort)).measured > wanted:
                break
    return effort, recall
