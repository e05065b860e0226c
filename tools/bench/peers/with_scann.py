"""ScaNN: a tree, with SOAR for inner products; 4-bit codes of pairs of dimensions; and exact re-ordering."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import scann

from tools.bench.harness.run import THREADS
from tools.bench.harness.workload import K
from tools.bench.peers.contender import TRAINING_ROWS_PER_LIST, Peer

ANISOTROPY, SOAR_WEIGHT = 0.2, 1.5  # both apply to inner products only


class Adapter(Peer):
    gains_from_batches = True

    def fit(self, rows: np.ndarray) -> None:
        cosine = self.workload.metric == "cosine"
        self.settings = f"{self.lists} leaves, {'SOAR' if cosine else 'no SOAR under l2'}"
        self.searcher = (
            scann.scann_ops_pybind.builder(rows, K, "dot_product" if cosine else "squared_l2")
            .set_n_training_threads(THREADS)
            .tree(
                self.lists,
                1,
                training_sample_size=TRAINING_ROWS_PER_LIST * self.lists,
                min_partition_size=10,
                spherical=cosine,
                quantize_centroids=True,
                soar_lambda=SOAR_WEIGHT if cosine else None,
            )
            .score_ah(2, anisotropic_quantization_threshold=ANISOTROPY if cosine else math.nan)
            .reorder(K)
            .build()
        )
        self.searcher.set_num_threads(THREADS)

    def save(self, folder: Path) -> None:
        self.searcher.serialize(str(folder))

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        if len(queries) == 1:
            return self.searcher.search(queries[0], k, depth, breadth)[0][None]
        return self.searcher.search_batched_parallel(queries, k, depth, breadth)[0]
