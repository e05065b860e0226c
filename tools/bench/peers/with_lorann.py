"""LoRANN, set as its documentation advises for the number of rows and dimensions."""

from __future__ import annotations

from pathlib import Path

import lorann
import numpy as np

from tools.bench.harness.run import THREADS
from tools.bench.peers.contender import Peer


class Adapter(Peer):
    def fit(self, rows: np.ndarray) -> None:
        dimension = rows.shape[1]
        # Text embeddings spread over all their dimensions, so they keep them: a high recall needs them.
        reduces = dimension >= 200 and self.workload.metric != "cosine"
        options = {
            "n_clusters": self.lists,
            "global_dim": (128 if dimension <= 1000 else 256) if reduces else None,
            "quantization_bits": 8,
            "rank": 32,
        }
        self.settings = ", ".join(f"{name}={value}" for name, value in options.items())
        self.rows = rows  # the index points into them
        self.index = lorann.LorannIndex(
            rows, **options, distance=lorann.IP if self.workload.metric == "cosine" else lorann.L2
        )
        self.index.build(n_threads=THREADS)

    def save(self, folder: Path) -> None:
        self.index.save(str(folder / "index.lorann"))

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        return self.index.search(self.workload.for_peer(queries), k, breadth, depth, n_threads=THREADS)
