"""Each query's k nearest rows, ordered by (distance, position)."""

import numpy as np

from fastidx.arrays import Nearest
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item


@inline
def push(distances: np.ndarray, positions: np.ndarray, distance: float, position: int) -> None:
    if _is_before(distance, position, item(distances, 0), item(positions, 0)):
        _replace_top(distances, positions, len(distances), distance, position)


@kernel
def push_pairs(nearest: Nearest, queries: np.ndarray, distances: np.ndarray, positions: np.ndarray) -> None:
    for pair in range(len(queries)):
        push(nearest.distances[queries[pair]], nearest.positions[queries[pair]], distances[pair], positions[pair])


@kernel
def sort_heaps(nearest: Nearest) -> None:
    count, k = nearest.distances.shape
    for query in range(count):
        distances, positions = nearest.distances[query], nearest.positions[query]
        for size in range(k - 1, 0, -1):
            distance, position = item(distances, size), item(positions, size)
            distances[size], positions[size] = item(distances, 0), item(positions, 0)
            _replace_top(distances, positions, size, distance, position)


@inline
def _is_before(distance: float, position: int, other_distance: float, other_position: int) -> bool:
    return (distance < other_distance) | ((distance == other_distance) & (position < other_position))


@inline
def _replace_top(distances: np.ndarray, positions: np.ndarray, size: int, distance: float, position: int) -> None:
    hole = 0
    while 2 * hole + 1 < size:
        left = 2 * hole + 1
        right = min(left + 1, size - 1)
        child = left + _is_before(
            item(distances, left), item(positions, left), item(distances, right), item(positions, right)
        )
        if not _is_before(distance, position, item(distances, child), item(positions, child)):
            break
        distances[hole], positions[hole] = item(distances, child), item(positions, child)
        hole = child
    distances[hole], positions[hole] = distance, position
