"""Plain float64 NumPy references for a tree of centroids, as docs/format.md describes it."""

import numpy as np


def unblocked(codes, width):
    return codes.reshape(-1, width // 4, 16, 4).transpose(0, 2, 1, 3).reshape(-1, width).astype(int) - 128


class Tree:
    def __init__(self, codes, scales, biases, children, bounds, levels):
        self.centroids = unblocked(codes, len(codes) // len(scales)) * scales[:, None].astype(float)
        self.biases, self.children, self.bounds, self.levels = biases, children.astype(int), bounds, levels

    def slots_met(self, sketch, beam, root=0):
        """The slots of the leaves that a beam search meets, nearest first."""
        nodes = [root]
        for _ in range(self.levels):
            slots = np.concatenate([np.arange(*16 * self.bounds[node : node + 2]) for node in nodes])
            slots = slots[np.isfinite(self.biases[slots])]
            slots = slots[np.argsort(self.biases[slots] - 2 * self.centroids[slots] @ sketch, kind="stable")]
            nodes = self.children[slots[:beam]]
        return slots

    def two_leaves(self, sketch, beam, root=0):
        """A row's nearest leaf, and the one that it spills into."""
        slots = self.slots_met(sketch, beam, root)[:10]
        residuals = sketch - self.centroids[slots]
        along = residuals[1:] @ residuals[0] / max(np.linalg.norm(residuals[0]), 1e-15)
        losses = (residuals[1:] ** 2).sum(axis=1) + 2 * along**2
        return self.children[slots[[0, 1 + losses.argmin() if len(losses) else 0]]].tolist()
