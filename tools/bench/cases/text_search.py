"""From strings to hits: `letters` beside scikit-learn with sparse_dot_topn, and `bm25` beside bm25s."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import fastidx
from tools.bench.harness.child import Steps
from tools.bench.harness.measure import timed
from tools.bench.harness.run import THREADS
from tools.bench.harness.workload import K

Search = Callable[[list[str]], np.ndarray]  # (queries, K) row numbers, the best first
Build = Callable[[list[str], Path], Search]


def _fastidx(encoder: str, rows: list[str], folder: Path) -> Search:
    options = {"threads": THREADS, "progress": False}
    index = fastidx.build(fastidx.Texts(rows), folder, encoder=encoder, **options)
    return lambda queries: index.search(fastidx.Texts(queries), K, **options).ids


def _sparse_dot_topn(strip_accents: str | None, rows: list[str], folder: Path) -> Search:
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sparse_dot_topn import sp_matmul_topn

    vectorizer = TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 3), strip_accents=strip_accents, dtype=np.float32)
    postings = vectorizer.fit_transform(rows).T.tocsr()

    def search(queries: list[str]) -> np.ndarray:
        best = sp_matmul_topn(vectorizer.transform(queries), postings, K, sort=True, n_threads=THREADS)
        found = np.full((len(queries), K), -1)
        found[np.arange(K) < np.diff(best.indptr)[:, None]] = best.indices[: best.nnz]
        return found

    return search


def _bm25s(rows: list[str], folder: Path) -> Search:
    import bm25s

    tokenize = functools.partial(bm25s.tokenize, token_pattern=r"\w+", stopwords=None, show_progress=False)
    index = bm25s.BM25(k1=1.2, b=0.75, method="lucene", backend="numba", csc_backend="scipy")
    index.index(tokenize(rows), show_progress=False)
    return lambda queries: index.retrieve(tokenize(queries), k=K, n_threads=THREADS, show_progress=False).documents


WORKLOADS = {"letters": "names", "bm25": "passages"}
CONTENDERS: dict[str, dict[str, Build]] = {
    "letters": {
        "fastidx": functools.partial(_fastidx, "letters"),
        "scikit-learn, sparse_dot_topn": functools.partial(_sparse_dot_topn, None),
        "the same, without accents": functools.partial(_sparse_dot_topn, "unicode"),
    },
    "bm25": {"fastidx": functools.partial(_fastidx, "bm25"), "bm25s": _bm25s},
}


def strings_to_hits(scratch: Path, encoder: str, contender: str, workloads: Path) -> Steps:
    """The second of two whole runs, since the first compiles the kernels that this size needs."""
    build, folder = CONTENDERS[encoder][contender], workloads / WORKLOADS[encoder]
    rows, asked = pq.read_table(folder / "rows.parquet")["text"].to_pylist(), pq.read_table(folder / "queries.parquet")
    queries = asked["text"].to_pylist()
    build(rows, scratch / "warm-up")(queries)
    build_seconds, search = timed(build, rows, scratch / "index")
    search_seconds, found = timed(search, queries)
    right = found == asked["row"].to_numpy()[:, None]
    yield {"rows": len(rows), "queries": len(queries), "build_seconds": build_seconds, "search_seconds": search_seconds}
    yield {"seconds": build_seconds + search_seconds, "first": right[:, 0].mean(), "top": right.any(axis=1).mean()}
