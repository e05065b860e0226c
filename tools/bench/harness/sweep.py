"""Finds the curve of speed against recall over an index's two settings, and reads speeds off it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tools.bench.harness.measure import best_timed
from tools.bench.harness.truth import Truth

HOPELESS_SECONDS = 3.0
SUBSET_SECONDS = 0.5
FEWEST_QUERIES = 200
TIMING_NOISE = 0.03

Search = Callable[[int, int, int], np.ndarray]  # (how many of the queries, breadth, depth) -> row numbers


class Point(NamedTuple):
    recall: float
    speed: float  # queries per second
    breadth: int  # buckets, lists or graph candidates visited
    depth: int  # candidates re-ranked
    queries: int


def ladder(first: int, last: int) -> list[int]:
    """Rungs about √2 apart."""
    count = math.ceil(2 * math.log2(max(1, last / first))) + 1
    return sorted({round(rung) for rung in np.geomspace(first, max(first, last), count).tolist()})


def sweep(
    search: Search, truth: Truth, breadths: Sequence[int], depths: Sequence[int], subsets: bool, enough: float = 0.995
) -> Iterator[Point]:
    """Try the next rung of each setting, and go on from the one that removes more misses for its time.

    With `subsets`, for an index that gains nothing from a large batch, slow settings answer only the first queries.
    """

    def measured(rungs: tuple[int, int], count: int) -> tuple[Point, np.ndarray, tuple[int, int]]:
        breadth, depth = breadths[rungs[0]], depths[rungs[1]]
        seconds, found = best_timed(search, count, breadth, depth)
        recalls = truth.recalls(found)
        return Point(float(recalls.mean()), count / seconds, breadth, depth, count), recalls, rungs

    total = len(truth.queries)
    pilot = min(total, FEWEST_QUERIES) if subsets else total
    point, recalls, rungs = measured((0, 0), pilot)
    if pilot < total:
        point, recalls, rungs = measured(rungs, _affordable(point.speed, total))
    yield point
    while point.recall < enough and point.queries / point.speed < HOPELESS_SECONDS:
        count = min(point.queries, _affordable(point.speed, total)) if subsets else total
        steps = [(rungs[0] + 1, rungs[1]), (rungs[0], rungs[1] + 1)]
        tried = [measured(step, count) for step in steps if step[0] < len(breadths) and step[1] < len(depths)]
        if not tried:
            return
        yield from (trial[0] for trial in tried)
        before = recalls[:count].mean()
        gains = [(new.recall - before) / max(math.log(point.speed / new.speed), TIMING_NOISE) for new, _, _ in tried]
        point, recalls, rungs = tried[np.argmax(gains)]


def _affordable(speed: float, total: int) -> int:
    return min(total, max(FEWEST_QUERIES, int(SUBSET_SECONDS * speed)))


def pareto_front(points: Iterable[Sequence[float]]) -> list[Point]:
    """The points that no other beats in both recall and speed, by rising recall."""
    front: list[Point] = []
    for point in sorted(map(Point._make, points), reverse=True):
        if not front or point.speed > front[-1].speed:
            front.append(point)
    return front[::-1]


def speed_at(points: Iterable[Sequence[float]], recall: float) -> float | None:
    """Interpolated in the logarithm of the speed, and never extrapolated: None if the recall was not reached."""
    front = pareto_front(points)
    if not front or front[-1].recall < recall:
        return None
    return math.exp(np.interp(recall, [point.recall for point in front], [math.log(point.speed) for point in front]))


def around(points: Iterable[Sequence[float]], recall: float) -> list[Point]:
    """The points of the front that `speed_at` interpolates between."""
    front = pareto_front(points)
    above = sum(point.recall < recall for point in front)
    return front[max(0, above - 1) : above + 1] if above < len(front) else []
