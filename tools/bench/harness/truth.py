"""True neighbours and recall, in float64 NumPy and independent of every library that is measured."""

from __future__ import annotations

import numpy as np

BLOCK_VALUES = 1 << 22
TIE = 1e-6  # distances this close, relatively, cannot be told apart in float32


def prepared(rows: np.ndarray, metric: str, dtype: type = np.float64) -> np.ndarray:
    """Flat rows, of length 1 for the cosine metric."""
    rows = np.asarray(rows, dtype).reshape(len(rows), -1)
    if metric != "cosine":
        return rows
    return rows / np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows)), 1e-30)[:, None]


def nearest(base: np.ndarray, queries: np.ndarray, metric: str, k: int) -> np.ndarray:
    """(queries, k) row numbers, nearest first, by a brute force that holds one block of rows at a time."""
    doubled = -2 * prepared(queries, metric)
    best, rows = np.full((len(queries), k), np.inf), np.full((len(queries), k), -1)
    step = max(1, 4 * BLOCK_VALUES // max(doubled.shape))
    for start in range(0, len(base), step):
        block = prepared(base[start : start + step], metric)
        scores = doubled @ block.T
        if metric == "l2":
            scores += np.einsum("ij,ij->i", block, block)
        for query in np.flatnonzero(scores.min(axis=1) < best[:, -1]):
            better = np.flatnonzero(scores[query] < best[query, -1])
            merged = np.concatenate([best[query], scores[query, better]])
            order = merged.argsort(kind="stable")[:k]
            best[query], rows[query] = merged[order], np.concatenate([rows[query], better + start])[order]
    return rows


def distances(left: np.ndarray, lefts: np.ndarray, right: np.ndarray, rights: np.ndarray, metric: str) -> np.ndarray:
    """The distance from left[lefts[i]] to right[rights[i]], for each i."""
    out, step = np.empty(len(lefts)), max(1, BLOCK_VALUES // 32 // left[0].size)
    for start in range(0, len(out), step):
        part = slice(start, start + step)
        x, y = prepared(left[lefts[part]], metric), prepared(right[rights[part]], metric)
        if metric == "l2":
            out[part] = np.linalg.norm(x - y, axis=1)
        else:
            out[part] = (metric == "cosine") - np.einsum("ij,ij->i", x, y)
    return out


class Truth:
    """Scores answers. A row as near as the k-th true neighbour is right, and counts once."""

    def __init__(self, base: np.ndarray, queries: np.ndarray, neighbours: np.ndarray, metric: str) -> None:
        self.base, self.queries, self.neighbours, self.metric = base, queries, neighbours, metric
        kth = distances(queries, np.arange(len(queries)), base, neighbours[:, -1], metric)
        self.radii = kth + TIE * np.abs(kth)

    def recalls(self, found: np.ndarray) -> np.ndarray:
        """The recall of each of the first len(found) queries. Numbers that name no row are empty slots."""
        found = np.sort(np.asarray(found, np.int64), axis=1)
        usable = (np.diff(found, axis=1, prepend=-1) > 0) & (found >= 0) & (found < len(self.base))
        right = (found[:, :, None] == self.neighbours[: len(found), None, :]).any(axis=2)
        asked, slots = np.nonzero(usable & ~right)
        reach = distances(self.queries, asked, self.base, found[asked, slots], self.metric)
        right[asked, slots] = reach <= self.radii[asked]
        return (right & usable).sum(axis=1) / self.neighbours.shape[1]

    def recall(self, found: np.ndarray) -> float:
        return float(self.recalls(found).mean())


def without_self(found: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One column fewer: each row's own number is dropped, or else its last neighbour."""
    return np.take_along_axis(found, (found == rows[:, None]).argsort(axis=1, kind="stable")[:, :-1], 1)
