"""Indexes a sample of dictionary definitions, searches it by single words, and removes its near-duplicates.

python -m tools.demo
"""

from __future__ import annotations

import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import fastidx

DEFINITIONS = Path(__file__).parent.parent / "data" / "definitions.parquet"
WORDS = DEFINITIONS.with_name("words.parquet")
OUTPUT = Path("demo-output")
K, RADIUS, SHOWN = 10, 0.02, 3


def unit_vectors(table: pa.Table) -> np.ndarray:
    vectors = np.stack(table["embedding"].to_numpy()).astype(np.float64)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def show_hits(index: fastidx.Index, words: pa.Table) -> None:
    for word in words.filter(pc.field("word").isin(["mandarin", "yogurt"])).to_pylist():
        print(f"\nThe definitions of food that are nearest to {word['word']!r}:")
        for hit in index.search(word["embedding"], SHOWN, where="topic = food").to_arrow().to_pylist():
            print(f"  {hit['distance']:.2f}  {hit['id']}  {hit['word']}: {hit['text']}"[:110])


def show_recall(index: fastidx.Index, rows: pa.Table, words: pa.Table) -> None:
    """Some definitions are equal, so a hit is right if it is as near as the true tenth."""
    tenth = np.sort(1 - unit_vectors(words) @ unit_vectors(rows).T, axis=1)[:, K - 1 : K]
    print(f"\nThe {K} nearest definitions of {len(words)} words, against a NumPy brute force:")
    for recall in (0.9, 0.95, 0.99):
        index.search(words, K, recall=recall)  # loads the kernels, so that the next call shows their speed
        start = time.perf_counter()
        hits = index.search(words, K, recall=recall)
        speed = len(words) / (time.perf_counter() - start)
        found = (hits.distances <= tenth + 1e-6).mean()
        print(f"  asked for recall {recall:.2f}, got {found:.3f}, at {speed:,.0f} queries/s")
    pq.write_table(hits.to_arrow(), OUTPUT / "hits.parquet")


def show_duplicates(rows: pa.Table) -> None:
    report = OUTPUT / "dropped.parquet"
    counts = fastidx.deduplicate(DEFINITIONS, OUTPUT / "distinct.parquet", radius=RADIUS, report=report)
    print(f"\nDropped {counts['dropped']} definitions within {RADIUS} of one that is kept. The least alike were:")
    for pair in pq.read_table(report).sort_by([("distance", "descending")]).to_pylist()[:SHOWN]:
        print(f"  {pair['distance']:.3f}  {rows['text'][pair['dropped']]}\n         {rows['text'][pair['kept']]}")


def main() -> None:
    rows, words = pq.read_table(DEFINITIONS), pq.read_table(WORDS)
    OUTPUT.mkdir(exist_ok=True)

    start, keep = time.perf_counter(), ["word", "topic", "text"]
    index = fastidx.build(DEFINITIONS, OUTPUT / "index", metric="cosine", id_column="id", keep=keep, overwrite=True)
    print(f"Indexed {len(index):,} WordNet definitions in {time.perf_counter() - start:.1f} s.")

    show_hits(index, words)
    show_recall(index, rows, words)
    show_duplicates(rows)

    shutil.rmtree(OUTPUT / "export", ignore_errors=True)  # an export wants a new folder
    index.export(OUTPUT / "export")
    print("\nWrote", OUTPUT / "index", *sorted(OUTPUT.rglob("*.parquet")), sep="\n  ")


if __name__ == "__main__":
    main()
