"""Glass: an HNSW graph, walked on 4-bit or 8-bit codes and re-ranked from float16. A depth is the number of bits."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import glass
import numpy as np

from tools.bench.harness.run import THREADS
from tools.bench.harness.sweep import ladder
from tools.bench.harness.workload import K
from tools.bench.peers.contender import Peer

DEGREE, BUILD_BREADTH = 32, 100


class Adapter(Peer):
    def depths(self, k: int) -> Sequence[int]:
        return [4, 8]

    def fit(self, rows: np.ndarray) -> None:
        glass.set_num_threads(THREADS)
        self.settings, self.breadths = f"HNSW, R={DEGREE}, L={BUILD_BREADTH}", ladder(K, 8192)
        # L2 orders unit rows as the cosine does.
        self.rows, self.graph = rows, glass.Index("HNSW", "L2", "SQ8U", R=DEGREE, L=BUILD_BREADTH).build(rows)
        self.searchers: dict[int, glass.Searcher] = {}

    def save(self, folder: Path) -> None:
        self.graph_file = folder / "graph"
        self.graph.save(str(self.graph_file))
        np.save(folder / "rows.npy", self.rows)

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        if not self.searchers:  # in the search that warms up
            for bits in self.depths(k):
                graph = glass.Graph(str(self.graph_file))  # a searcher takes its graph over
                self.searchers[bits] = glass.Searcher(graph, self.rows, "L2", f"SQ{bits}U", "FP16")
                self.searchers[bits].set_ef(4 * K)
                self.searchers[bits].optimize(THREADS)
        self.searchers[depth].set_ef(max(breadth, k))
        return self.searchers[depth].batch_search(queries, k, min(THREADS, len(queries)))[0].reshape(-1, k)
