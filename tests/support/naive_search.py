"""Plain float64 NumPy references for searching, and data with the kind of structure that real vectors have."""

import numpy as np


def distances(queries, rows, metric="l2"):
    """(queries, rows)"""
    queries, rows = (np.asarray(x, np.float64).reshape(len(x), -1) for x in (queries, rows))
    if metric in ("hamming", "jaccard"):  # of rows with a value for each bit
        queries, rows = (queries != 0).astype(np.float64), (rows != 0).astype(np.float64)
        shared = queries @ rows.T
        either = queries.sum(axis=1)[:, None] + rows.sum(axis=1) - shared
        return either - shared if metric == "hamming" else (either - shared) / np.maximum(either, 1)
    if metric == "dot":
        return -queries @ rows.T
    if metric == "cosine":
        table = _unit(queries) @ _unit(rows).T
        return np.subtract(1, table, out=table)
    if queries.size * len(rows) < 1 << 21:
        return np.linalg.norm(queries[:, None] - rows, axis=2)
    centre = np.median(rows[:: max(1, len(rows) // 100)], axis=0)
    queries, rows = queries - centre, rows - centre
    table = -2 * queries @ rows.T  # changed in place from here, since it can take a gigabyte
    table += (queries**2).sum(axis=1)[:, None]
    table += (rows**2).sum(axis=1)
    return np.sqrt(np.maximum(table, 0, out=table), out=table)


def _unit(rows):
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def nearest(table, k):
    """The columns of each row's k least distances, ties in order."""
    return np.argsort(table, axis=1, kind="stable")[:, :k]


def recall(table, found):
    """The share of found columns that are as near as the true k-th."""
    k = found.shape[1]
    worst = np.array([[np.partition(row, k - 1)[k - 1]] for row in table])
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


def representatives(table, radius, order=None):
    """For each row, taken in `order`, the nearest earlier representative within the radius, or else itself."""
    labels, chosen = np.arange(len(table)), []
    for row in range(len(table)) if order is None else order:
        distances = table[row, chosen]
        if chosen and distances.min() <= radius:
            labels[row] = chosen[distances.argmin()]
        else:
            chosen.append(row)
    return labels


def close_pairs(rows, radius, metric="l2"):
    """The set of (earlier, later), a block of rows at a time."""
    found = set()
    for first in range(0, len(rows), 1000):
        left, right = np.nonzero(distances(rows[first : first + 1000], rows[first:], metric) <= radius)
        found.update(zip((left + first)[left < right].tolist(), (right + first)[left < right].tolist(), strict=True))
    return found


def with_near_copies(rows, count, distance, seed=0):
    """The rows, and then a copy of each of the first `count`, moved by that l2 distance."""
    steps = np.random.default_rng(seed).standard_normal((count, rows.shape[1]))
    steps *= distance / np.linalg.norm(steps, axis=1, keepdims=True)
    return np.concatenate([rows, rows[:count] + steps]).astype(np.float32)
