"""LanceDB with an IVF index of scalar-quantised rows, refined from the table. It builds straight onto the disk."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import lancedb
import numpy as np
import pyarrow as pa
from lancedb.index import IvfSq

from tools.bench.harness.run import THREADS
from tools.bench.harness.workload import K
from tools.bench.peers.contender import Peer

ITERATIONS = 10  # of k-means, as in FAISS


class Adapter(Peer):
    def fit(self, rows: np.ndarray) -> None:
        self.settings = f"IVF_SQ, {self.lists} partitions, {ITERATIONS} iterations, refine_factor=2"
        self.depths = [2 * K]  # 8 bits a dimension leave little to re-rank
        vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
        self.data = pa.table({"id": np.arange(len(rows)), "vector": vectors})

    def save(self, folder: Path) -> None:
        self.table = lancedb.connect(folder).create_table("rows", self.data)
        # L2 orders unit rows as the cosine does.
        self.table.create_index("vector", config=IvfSq("l2", num_partitions=self.lists, max_iterations=ITERATIONS))

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        def ask(query: np.ndarray) -> np.ndarray:
            request = self.table.search(query).nprobes(breadth).refine_factor(depth // k).limit(k)
            ids = request.select(["id", "_distance"]).to_arrow()["id"].to_numpy()
            return np.pad(ids, (0, k - len(ids)), constant_values=-1)

        # A query spends part of its time waiting, so it takes more callers than cores to keep them busy.
        with ThreadPoolExecutor(2 * THREADS) as callers:
            return np.array(list(callers.map(ask, self.workload.for_peer(queries))))
