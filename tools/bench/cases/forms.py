"""Sparse rows, bits and factored tensors, each beside what a user would otherwise do, in the same process."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather

import fastidx
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.measure import best_timed, folder_bytes, timed
from tools.bench.harness.run import THREADS
from tools.bench.harness.sweep import ladder, speed_at
from tools.bench.harness.truth import Truth, nearest
from tools.bench.harness.workload import K

RECALL = 0.95
GRAPH_SAMPLE = 2000


def columns(folder: Path) -> list[pa.Array]:
    return [pyarrow.feather.read_table(folder / f"{part}.arrow")["vector"].chunk(0) for part in ("base", "queries")]


def built(source: Any, scratch: Path, queries: Any, metric: str) -> tuple[Figures, fastidx.Index, np.ndarray]:
    """(figures, the index, its hits). A first build and search load the kernels."""
    for _ in range(2):
        shutil.rmtree(scratch / "index", ignore_errors=True)
        build_seconds, index = timed(fastidx.build, source, scratch / "index", metric=metric, progress=False)
        seconds, hits = best_timed(index.search, queries, K, recall=RECALL)
    figures = {"rows": len(index), "build_seconds": build_seconds, "speed": len(hits) / seconds}
    return figures | {"bytes": folder_bytes(index.path)}, index, hits.ids


def share_as_near(distances: np.ndarray, kth: np.ndarray) -> float:
    return float(np.mean(distances <= kth[:, None] + 1e-6))


def sparse(scratch: Path, folder: Path) -> Steps:
    from scipy.sparse import csr_matrix
    from sparse_dot_topn import sp_matmul_topn

    def matrix(column: pa.Array) -> Any:
        indices, values = column.field("indices"), column.field("values")
        parts = (np.array(part) for part in (values.values, indices.values, indices.offsets))
        return csr_matrix(tuple(parts), (len(column), column.field("dimension")[0].as_py()))

    def recall(asked: Any, found: np.ndarray, kth: np.ndarray) -> float:
        products = asked[np.arange(len(found)).repeat(K)].multiply(base[found.reshape(-1)]).sum(axis=1)
        return share_as_near(-np.asarray(products).reshape(found.shape), -kth)

    def kth_of(top: Any, k: int) -> np.ndarray:
        return np.where(np.diff(top.indptr) == k, top.data[np.maximum(top.indptr[1:] - 1, 0)], 0)

    base, queries = map(matrix, columns(folder))
    figures, index, found = built(folder / "base.arrow", scratch, queries, "cosine")
    transposed = base.T.tocsr()
    peer_seconds, top = best_timed(sp_matmul_topn, queries, transposed, K, sort=True, n_threads=THREADS)
    exact_seconds, _ = best_timed(index.search, queries, K, exact=True)
    speeds = {"peer_speed": len(found) / peer_seconds, "exact_speed": len(found) / exact_seconds}
    yield figures | speeds | {"recall": recall(queries, found, kth_of(top, K))}
    seconds, graph = timed(index.knn_graph, K, recall=RECALL, progress=False)
    peer_seconds, top = timed(sp_matmul_topn, base, transposed, K + 1, sort=True, n_threads=THREADS)
    found = np.reshape(graph["neighbor"], (-1, K))[:GRAPH_SAMPLE]
    graph_recall = recall(base, found, kth_of(top, K + 1)[:GRAPH_SAMPLE])
    yield {"graph_seconds": seconds, "graph_recall": graph_recall, "peer_graph_seconds": peer_seconds}


def bits(scratch: Path, folder: Path) -> Steps:
    import faiss

    base, queries = (np.array(column.values).reshape(len(column), -1) for column in columns(folder))
    width, flat = 8 * base.shape[1], faiss.IndexBinaryFlat(8 * base.shape[1])
    flat.add(base)
    flat_seconds, (true, _) = best_timed(flat.search, queries, K)

    def recall(found: np.ndarray) -> float:
        distances = np.bitwise_count(queries[:, None] ^ base[found]).sum(axis=2)
        return share_as_near(np.where(found < 0, width + 1, distances), true[:, -1])

    def swept(peer: Any, settings: list[int], choose: Callable[[int], None]) -> Figures:
        build_seconds, points = timed(lambda: (peer.train(base), peer.add(base)))[0], []
        for setting in settings:
            choose(setting)
            seconds, (_, found) = best_timed(peer.search, queries, K)
            points.append((recall(found), len(queries) / seconds, setting, 0, len(queries)))
            if points[-1][0] >= RECALL:
                break
        return {"build_seconds": build_seconds, "speed": speed_at(points, RECALL), "recall": RECALL}

    figures, index, found = built(folder / "base.arrow", scratch, queries, "hamming")
    exact_speed = len(queries) / best_timed(index.search, queries, K, exact=True)[0]
    yield {"fastidx": figures | {"recall": recall(found)}, "fastidx, exact": {"speed": exact_speed, "recall": 1}}
    yield {"FAISS flat": {"speed": len(queries) / flat_seconds, "recall": 1}}
    for lists in 256, 1024, 2048:
        ivf = faiss.index_binary_factory(width, f"BIVF{lists}")
        yield {f"FAISS IVF, {lists} lists": swept(ivf, ladder(4, lists), lambda n, own=ivf: setattr(own, "nprobe", n))}
    for links in 16, 32:
        graph = faiss.IndexBinaryHNSW(width, links)
        graph.hnsw.efConstruction = 100
        figures = swept(graph, ladder(16, 1024), lambda n, own=graph: setattr(own.hnsw, "efSearch", n))
        yield {f"FAISS HNSW, {links} links": figures}


def factored(scratch: Path, folder: Path) -> Steps:
    base, queries = columns(folder)
    form = fastidx.CPTensors if base.type.field(0).name == "factor_0" else fastidx.TTTensors
    base, queries = form.from_arrow(base), form.from_arrow(queries)
    dense = np.lib.format.open_memmap(scratch / "expanded.npy", "w+", np.float32, base.shape)
    for first in range(0, len(base), 500):
        dense[first : first + 500] = base[first : first + 500].to_dense()
    dense.flush()
    dense, dense_queries = np.asarray(dense), queries.to_dense()
    truth = Truth(dense, dense_queries, nearest(dense, dense_queries, "l2", K), "l2")
    for name, source, asked in (
        ("factored", folder / "base.arrow", queries),
        ("expanded", scratch / "expanded.npy", dense_queries),
    ):
        figures, _, found = built(source, scratch, asked, "l2")
        yield {name: figures | {"recall": truth.recall(found)}}
