"""A workload, as `tools.workloads` writes it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tools.bench.harness.truth import Truth, prepared

K = 10
RECALLS = (0.9, 0.95, 0.99)
MANY, MANY_RECALL = 100, 0.95  # a larger k, and the one recall that is reported for it
RECALL_SLACK = 0.01  # how far below the recall asked for a search may fall


class Workload:
    def __init__(self, folder: Path) -> None:
        self.folder, self.name, self.file = folder, folder.name, folder / "base.npy"
        self.metric = (folder / "metric.txt").read_text().strip()
        self.base = np.asarray(np.load(self.file, mmap_mode="r"))
        self.queries = np.load(folder / "queries.npy")
        self.rows, self.dimension = len(self.base), self.base[0].size

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Workload, (self.folder,)

    def truth(self, k: int = K) -> Truth:
        return Truth(self.base, self.queries, np.load(self.folder / "truth.npy")[:, :k], self.metric)

    def for_peer(self, rows: np.ndarray) -> np.ndarray:
        """Flat float32 rows. Peers take the cosine as the inner product of unit rows."""
        return prepared(rows, self.metric, np.float32)

    def quarter(self, folder: Path) -> Path:
        """A file of a random quarter of the rows."""
        np.save(file := folder / "quarter.npy", self.base[self.sample(self.rows // 4)])
        return file

    def sample(self, count: int) -> np.ndarray:
        """Sorted random row numbers, the same every time."""
        return np.sort(np.random.default_rng(0).choice(self.rows, min(count, self.rows), replace=False))
