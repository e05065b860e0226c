"""What the benchmark asks of an index."""

from __future__ import annotations

import abc
import importlib
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import best_timed, cat_seconds, make_durable
from tools.bench.harness.sweep import Point, around, ladder
from tools.bench.harness.workload import RECALLS, K, Workload

WIDE = 512  # above this many dimensions, FAISS also runs behind PCA
VERY_WIDE = 4096  # and above this many, its graph and its product quantiser run only so
EXACT_QUERIES = 500
SINGLE_CALLS = 100


class Entry(NamedTuple):
    library: str
    label: str
    dimensions: tuple[float, float] = (0, math.inf)


CONTENDERS = {
    "fastidx": Entry("fastidx", "fastidx"),
    "fastidx-cross-polytope": Entry("fastidx", "fastidx, cross-polytope"),
    "fastidx-in-place": Entry("fastidx", "fastidx, vectors in place"),
    "faiss-flat": Entry("faiss", "FAISS Flat"),
    "faiss-ivf-flat": Entry("faiss", "FAISS IVF-Flat"),
    "faiss-ivf-pq": Entry("faiss", "FAISS IVF-PQ fast scan", (0, VERY_WIDE)),
    "faiss-pca-ivf-pq": Entry("faiss", "FAISS PCA + IVF-PQ fast scan", (WIDE, math.inf)),
    "faiss-hnsw": Entry("faiss", "FAISS HNSW", (0, VERY_WIDE)),
    "faiss-pca-hnsw": Entry("faiss", "FAISS PCA + HNSW", (WIDE, math.inf)),
    "faiss-lsh": Entry("faiss", "FAISS LSH"),
    "scann": Entry("scann", "ScaNN"),
    "lorann": Entry("lorann", "LoRANN"),
    "lancedb": Entry("lancedb", "LanceDB"),
}


class Contender(abc.ABC):
    settings: str
    gains_from_batches = False

    def __init__(self, name: str, workload: Workload, scratch: Path, device: str) -> None:
        self.name, self.workload, self.scratch, self.device = name, workload, scratch, device
        self.lists = round(math.sqrt(workload.rows))
        self.breadths: Sequence[int] = ladder(1, self.lists)
        self.depths: Sequence[int] = ladder(K + K // 2, 2000)

    @abc.abstractmethod
    def build(self, folder: Path) -> float:
        """Seconds from the cached .npy file to a durable index in the new `folder`."""

    @abc.abstractmethod
    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        """(queries, k) row numbers."""

    def extras(self, points: list[Point]) -> Steps:
        """The figures that only this index is asked for, given its sweep."""
        yield from ()

    def one_query_per_call(self, points: list[Point]) -> list[Point]:
        """The settings next to each target recall, timed again. Their answers are those of the batch."""
        queries = self.workload.queries[:SINGLE_CALLS]

        def ask_each(point: Point) -> None:
            for number in range(len(queries)):
                self.search(queries[number : number + 1], K, point.breadth, point.depth)

        chosen = {point for recall in RECALLS for point in around(points, recall)}
        return [point._replace(speed=len(queries) / best_timed(ask_each, point)[0]) for point in sorted(chosen)]


class Peer(Contender):
    @abc.abstractmethod
    def fit(self, rows: np.ndarray) -> None: ...

    @abc.abstractmethod
    def save(self, folder: Path) -> None: ...

    def build(self, folder: Path) -> float:
        cat_seconds(self.workload.file)
        folder.mkdir()
        start = time.perf_counter()
        self.fit(self.workload.for_peer(self.workload.base))
        self.save(folder)
        make_durable(folder)
        return time.perf_counter() - start


def contender(name: str, workload: Workload, scratch: Path, device: str = "cpu") -> Contender:
    """Imports only the one library, so that no other adds to the process's memory."""
    module = importlib.import_module(f"tools.bench.peers.with_{CONTENDERS[name].library}")
    return module.Adapter(name, workload, scratch, device)
