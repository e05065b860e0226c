"""Plain float64 NumPy references for searching, and data with the kind of structure that real vectors have."""

import numpy as np


def distances(queries, rows, metric="l2"):
    """(queries, rows)"""
    queries, rows = (np.asarray(x, np.float64).reshape(len(x), -1) for x in (queries, rows))
    if metric == "dot":
        return -queries @ rows.T
    if metric == "cosine":
        lengths = np.outer(np.linalg.norm(queries, axis=1), np.linalg.norm(rows, axis=1))
        return 1 - np.divide(queries @ rows.T, lengths, out=np.zeros(lengths.shape), where=lengths > 0)
    if queries.size * len(rows) < 1 << 24:
        return np.linalg.norm(queries[:, None] - rows, axis=2)
    centre = np.median(rows[:: max(1, len(rows) // 100)], axis=0)
    queries, rows = queries - centre, rows - centre
    return np.sqrt(np.maximum((queries**2).sum(axis=1)[:, None] + (rows**2).sum(axis=1) - 2 * queries @ rows.T, 0))


def nearest(table, k):
    """The columns of each row's k least distances, ties in order."""
    return np.argsort(table, axis=1, kind="stable")[:, :k]


def recall(table, found):
    """The share of found columns that are as near as the true k-th."""
    k = found.shape[1]
    worst = np.partition(table, k - 1, axis=1)[:, k - 1 : k]
    return np.mean(np.take_along_axis(table, found, 1) <= worst + 1e-7 * np.abs(worst))


def clustered(rows, dimension, seed=0, clusters=30):
    """(float32 rows, their classes): overlapping clusters whose variance falls off over the directions."""
    rng = np.random.default_rng(seed)
    mixing = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0] / np.arange(1, dimension + 1)[:, None] ** 0.7
    classes = rng.integers(clusters, size=rows)
    latent = 1.2 * rng.standard_normal((clusters, dimension))[classes] + rng.standard_normal((rows, dimension))
    return (latent @ mixing).astype(np.float32), classes


def groups(table, radius):
    """For each row, the first row that is connected to it by steps of at most `radius`."""
    labels, close = np.arange(len(table)), (table <= radius) | np.eye(len(table), dtype=bool)
    while not np.array_equal(labels, spread := np.where(close, labels, len(table)).min(axis=1)):
        labels = spread
    return labels
