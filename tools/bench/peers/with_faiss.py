"""The FAISS indexes. Every lossy one re-ranks from the full vectors."""

from __future__ import annotations

from pathlib import Path

import faiss
import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import best_timed
from tools.bench.harness.sweep import Point, ladder
from tools.bench.harness.workload import K
from tools.bench.peers.contender import EXACT_QUERIES, VERY_WIDE, Peer

EF_CONSTRUCTION = 40
TRAINING_ROWS = 20_000  # for PCA and LSH thresholds; k-means and PQ draw their own samples
GRAM_ROWS = 1024  # with fewer rows than dimensions, PCA decomposes their Gram matrix, not the huge covariance
BLAS_QUERIES = 20  # by default FAISS does without BLAS for a batch of under 128,000 values, at a tenth of the speed
RECIPES = {
    "faiss-flat": "Flat",
    "faiss-ivf-flat": "IVF{lists},Flat",
    "faiss-ivf-pq": "IVF{lists},PQ{pairs}x4fs,RFlat",
    "faiss-pca-ivf-pq": "PCAR128,IVF{lists},PQ128x4fsr,RFlat",
    "faiss-hnsw": "HNSW16,Flat",
    "faiss-pca-hnsw": "PCA64,HNSW16,RFlat",
    "faiss-lsh": "LSH256rt,RFlat",
}


class Adapter(Peer):
    def fit(self, rows: np.ndarray) -> None:
        self.settings = RECIPES[self.name].format(lists=self.lists, pairs=rows.shape[1] // 2)
        # L2 orders unit rows as the cosine does, and is all that LSH takes.
        by_product = self.workload.metric == "cosine" and "LSH" not in self.settings
        metric = faiss.METRIC_INNER_PRODUCT if by_product else faiss.METRIC_L2
        self.index = self.core = faiss.index_factory(rows.shape[1], self.settings, metric)
        self.refines = isinstance(self.index, faiss.IndexRefine)
        if self.refines:
            self.core = faiss.downcast_index(self.index.base_index)
        else:
            self.depths = [0]
        if isinstance(self.core, faiss.IndexPreTransform):
            count = GRAM_ROWS if rows.shape[1] > VERY_WIDE else TRAINING_ROWS
            self.core.chain.at(0).train(rows[self.workload.sample(count)])
            self.core = faiss.downcast_index(self.core.index)
        if isinstance(self.core, faiss.IndexHNSW):
            self.core.hnsw.efConstruction, self.breadths = EF_CONSTRUCTION, ladder(K, 4096)
            self.settings += f", efConstruction={EF_CONSTRUCTION}"
        elif isinstance(self.core, faiss.IndexLSH):
            self.breadths, self.depths = [0], ladder(4 * K, min(len(rows), 4096))
        elif isinstance(self.core, faiss.IndexFlat):
            self.breadths = []
        self.gains_from_batches = isinstance(self.core, faiss.IndexIVFFastScan)
        self.index.train(rows[self.workload.sample(TRAINING_ROWS)] if "LSH" in self.settings else rows)
        self.index.add(rows)

    def save(self, folder: Path) -> None:
        faiss.write_index(self.index, str(folder / "index.faiss"))

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        if isinstance(self.core, faiss.IndexHNSW):
            self.core.hnsw.efSearch = breadth
        elif isinstance(self.core, faiss.IndexIVF):
            self.core.nprobe = breadth
        if self.refines:
            self.index.k_factor = max(1.0, depth / k)
        faiss.cvar.distance_compute_blas_threshold = BLAS_QUERIES * self.core.d
        return self.index.search(self.workload.for_peer(queries), k)[1]

    def extras(self, points: list[Point]) -> Steps:
        if self.name == "faiss-ivf-flat":
            yield {"single": self.one_query_per_call(points)}
        if self.name == "faiss-flat":
            seconds, found = best_timed(self.search, self.workload.queries[:EXACT_QUERIES], K, 0, 0)
            yield {"exact_speed": len(found) / seconds, "exact_recall": self.workload.truth().recall(found)}
