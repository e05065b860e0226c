"""Indexes the Fashion-MNIST sample, searches it, checks the answers against brute force, and exports Parquet.

python -m tools.demo
"""

from __future__ import annotations

import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastidx

SAMPLE = Path(__file__).parent.parent / "data" / "fashion-sample.parquet"
OUTPUT = Path("demo-output")
QUERIES, K = 500, 10


def pixels(table: pa.Table) -> np.ndarray:
    return np.stack(table["pixels"].to_numpy())


def brute_force(rows: pa.Table, queries: np.ndarray) -> np.ndarray:
    """(queries, K): the ids of the nearest rows. A query's own norm does not change their order."""
    base = pixels(rows).astype(np.float64)
    scores = (base**2).sum(axis=1) - 2.0 * queries @ base.T
    return rows["id"].to_numpy()[scores.argsort(axis=1, kind="stable")[:, :K]]


def main() -> None:
    sample = pq.read_table(SAMPLE)
    rows, held_out = sample[QUERIES:], sample[:QUERIES]
    OUTPUT.mkdir(exist_ok=True)

    start = time.perf_counter()
    index = fastidx.build(rows, OUTPUT / "fashion.idx", id_column="id", keep=["label"], overwrite=True)
    print(f"Indexed {len(index):,} Fashion-MNIST images in {time.perf_counter() - start:.1f} s.")

    queries = pixels(held_out)
    truth = brute_force(rows, queries)
    print(f"\nThe {K} nearest of {QUERIES} other images, against a NumPy brute force:")
    for recall in (0.9, 0.95, 0.99):
        index.search(queries, K, recall=recall)  # loads the kernels, so that the next call shows their speed
        start = time.perf_counter()
        hits = index.search(queries, K, recall=recall)
        speed = QUERIES / (time.perf_counter() - start)
        found = (hits.ids[:, :, None] == truth[:, None, :]).any(axis=2).mean()
        print(f"  asked for recall {recall:.2f}, got {found:.3f}, at {speed:,.0f} queries/s")

    print(f"\nNearest to the first query, labelled {held_out['label'][0]}:")
    for hit in hits.to_arrow()[:3].to_pylist():
        print(f"  id {hit['id']:<6}{hit['label']:<13}distance {hit['distance']:.1f}")

    shutil.rmtree(OUTPUT / "export", ignore_errors=True)  # an export wants a new folder
    index.export(OUTPUT / "export")
    pq.write_table(hits.to_arrow(), OUTPUT / "hits.parquet")
    print("\nWrote", index.path.relative_to(Path.cwd()), *sorted(OUTPUT.rglob("*.parquet")), sep="\n  ")


if __name__ == "__main__":
    main()
