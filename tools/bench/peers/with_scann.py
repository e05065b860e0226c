"""ScaNN: a tree, 4-bit asymmetric hashing of pairs of dimensions, and exact re-ordering."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import scann

from tools.bench.harness.run import THREADS
from tools.bench.harness.workload import K
from tools.bench.peers.contender import Peer

ANISOTROPY = 0.2  # applies to inner products only


class Adapter(Peer):
    gains_from_batches = True

    def fit(self, rows: np.ndarray) -> None:
        cosine = self.workload.metric == "cosine"
        self.settings = f"{self.lists} leaves, AH 2 dimensions a block{f', anisotropy {ANISOTROPY}' * cosine}, reorder"
        self.searcher = (
            scann.scann_ops_pybind.builder(rows, K, "dot_product" if cosine else "squared_l2")
            .set_n_training_threads(THREADS)
            .tree(self.lists, 1, spherical=cosine, quantize_centroids=True)
            .score_ah(2, anisotropic_quantization_threshold=ANISOTROPY if cosine else math.nan)
            .reorder(K)
            .build()
        )
        self.searcher.set_num_threads(THREADS)

    def save(self, folder: Path) -> None:
        self.searcher.serialize(str(folder))

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        return self.searcher.search_batched_parallel(self.workload.for_peer(queries), k, depth, breadth)[0]
