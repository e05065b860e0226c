"""The FAISS indexes. Every lossy one re-ranks from the full vectors."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import faiss
import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import best_timed
from tools.bench.harness.run import THREADS
from tools.bench.harness.sweep import ladder
from tools.bench.harness.workload import K
from tools.bench.peers.contender import EXACT_QUERIES, VERY_WIDE, Peer

EF_CONSTRUCTION = 40
PCA_ROWS = 8192
GRAM_ROWS = 1024  # with fewer rows than dimensions, PCA decomposes their Gram matrix, not the huge covariance
BLAS_QUERIES = 20  # by default FAISS does without BLAS for a batch of under 128,000 values, at a tenth of the speed
RECIPES = {
    "faiss-flat": "Flat",
    "faiss-ivf-flat": "IVF{lists},Flat",
    "faiss-ivf-pq": "IVF{lists},PQ{pairs}x4fs,RFlat",
    "faiss-pca-ivf-pq": "PCAR{reduced},IVF{lists},PQ128x4fsr,RFlat",
    "faiss-pca-hnsw": "PCA{reduced},HNSW16,RFlat",
}


class Adapter(Peer):
    def depths(self, k: int) -> Sequence[int]:
        return super().depths(k) if self.refines else [0]

    def fit(self, rows: np.ndarray) -> None:
        # Embeddings spread over more directions than pixels do.
        reduced = 256 if self.workload.metric == "cosine" else 64 if "hnsw" in self.name else 128
        self.settings = RECIPES[self.name].format(lists=self.lists, pairs=rows.shape[1] // 2, reduced=reduced)
        # L2 orders unit rows as the cosine does, and still does once PCA has centred them.
        by_product = self.workload.metric == "cosine" and "PCA" not in self.settings
        metric = faiss.METRIC_INNER_PRODUCT if by_product else faiss.METRIC_L2
        self.index = self.core = faiss.index_factory(rows.shape[1], self.settings, metric)
        self.refines = isinstance(self.index, faiss.IndexRefine)
        if self.refines:
            self.core = faiss.downcast_index(self.index.base_index)
        if isinstance(self.core, faiss.IndexPreTransform):
            count = GRAM_ROWS if rows.shape[1] > VERY_WIDE else PCA_ROWS
            self.core.chain.at(0).train(rows[self.workload.sample(count)])
            self.core = faiss.downcast_index(self.core.index)
        if isinstance(self.core, faiss.IndexHNSW):
            self.core.hnsw.efConstruction, self.breadths = EF_CONSTRUCTION, ladder(K, 4096)
            self.settings += f", efConstruction={EF_CONSTRUCTION}"
        elif isinstance(self.core, faiss.IndexFlat):
            self.breadths = []
        self.gains_from_batches = isinstance(self.core, faiss.IndexIVFFastScan)
        self.index.train(self.training_rows(rows))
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
        faiss.omp_set_num_threads(min(THREADS, len(queries)))
        return self.index.search(queries, k)[1]

    def extras(self) -> Steps:
        if self.name == "faiss-flat":
            seconds, found = best_timed(self.search, self.prepared(self.workload.queries[:EXACT_QUERIES]), K, 0, 0)
            yield {"exact_speed": len(found) / seconds, "exact_recall": self.workload.truth().recall(found)}
