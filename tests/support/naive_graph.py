"""The graph's nodes as docs/format.md describes them, and its rules, in plain NumPy."""

import numpy as np


def decoded(nodes, width):
    """A dictionary of the parts of (n, bytes) uint8 nodes."""
    padded = -(-width // 64) * 64

    def part(start, stop, dtype):
        return np.ascontiguousarray(nodes[:, padded + start : padded + stop]).view(dtype)

    scale, norm, residual, _, unit = part(0, 20, "<f4").astype(float).T
    packed = nodes[:, padded + 256 :].reshape(len(nodes), -1, 16)
    edges = np.arange(32)
    nibbles = packed[:, :, 2 * (edges % 8) + edges // 8 % 2] >> (4 * (edges // 16)).astype(np.uint8)
    signs = (nibbles[..., None] >> np.arange(4) & 1).transpose(0, 2, 1, 3).reshape(len(nodes), 32, -1)
    return {
        "sketch": (nodes[:, :width].astype(float) - 128) * scale[:, None],
        "norm": norm,
        "residual": residual,
        "position": part(12, 16, "<u4")[:, 0],
        "slope": unit[:, None] * part(32, 64, "u1").astype(float) ** 2,
        "bias": (part(64, 128, "<u2").astype(np.uint32) << 16).view(np.float32).astype(float),
        "target": part(128, 256, "<u4").astype(np.int64),
        "signs": 2.0 * signs[..., :width] - 1,
    }


def estimates(node, query, distance):
    """Of the squared distances from a query's sketch to the targets of one node, whose own is given."""
    return distance + node["bias"] - node["slope"] * (node["signs"] @ query)


def fewest_detours(own, between, count):
    """The best of some candidates, nearest first, from their distances to a row and to each other."""
    detours = np.triu(between < own, 1).sum(axis=0)
    return np.argsort(detours, kind="stable")[:count]


def reachable(targets, start):
    seen, front = np.zeros(len(targets), bool), [start]
    while len(front):
        seen[front] = True
        front = np.unique(targets[front])
        front = front[~seen[front]]
    return seen
