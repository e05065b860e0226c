"""Raises an effort until it delivers a recall on a sample. Callers say how to judge an effort, and how to raise it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np

Setting = TypeVar("Setting")

_WORTHWHILE_GAIN = 0.2  # of the misses, that a cheaper step must find to be taken before a dearer one [joins]


class Recall(NamedTuple):
    """The share of a sample's true answer that an effort has found."""

    measured: float
    error: float = 0.0  # the standard error of that
    assured: float = 0.0  # the share that may be relied on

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
