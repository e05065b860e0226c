"""Runs the three jobs on the sample data: searches vectors, cleans a text corpus and matches two tables.

python -m tools.demo
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import fastidx

DATA = Path(__file__).parent.parent / "data"
DEFINITIONS = DATA / "definitions.parquet"
OUTPUT = Path("demo-output")
K, SHOWN = 10, 3


def unit_vectors(table: pa.Table) -> np.ndarray:
    vectors = np.stack(table["embedding"].to_numpy()).astype(np.float64)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def search_vectors() -> None:
    rows, words = pq.read_table(DEFINITIONS), pq.read_table(DATA / "words.parquet")
    options = {"metric": "cosine", "id_column": "id", "keep": ["word", "topic", "text"]}
    index = fastidx.build(DEFINITIONS, OUTPUT / "definitions.idx", overwrite=True, **options)
    print(f"1. Search vectors: the embeddings of {len(index):,} WordNet definitions")

    print("\nThe definitions of food that are nearest to 'mandarin':")
    mandarin = words.filter(pc.field("word") == "mandarin")
    for hit in index.search(mandarin, SHOWN, where="topic = food").to_arrow().to_pylist():
        print(f"  {hit['distance']:.2f}  {hit['word']}: {hit['text']}"[:110])

    # Some definitions are equal, so a hit is right if it is as near as the true tenth.
    tenth = np.sort(1 - unit_vectors(words) @ unit_vectors(rows).T, axis=1)[:, K - 1 : K]
    print(f"\nThe {K} nearest definitions of {len(words)} words, against a NumPy brute force:")
    for recall in (0.9, 0.95, 0.99):
        hits = index.search(words, K, recall=recall)
        print(f"  asked for recall {recall:.2f}, got {(hits.distances <= tenth + 1e-6).mean():.3f}")
    pq.write_table(hits.to_arrow(), OUTPUT / "hits.parquet")


def clean_corpus() -> None:
    report = OUTPUT / "dropped.parquet"
    options = {"text": "text", "radius": 0.4, "id_column": "id", "report": report}
    counts = fastidx.deduplicate(DATA / "releases", OUTPUT / "clean", **options)
    print(f"\n2. Clean a text corpus: {counts['rows']} of Django's release notes, in JSON Lines shards")
    print(f"\nDropped {counts['dropped']} near-copies. The closest were:")
    for pair in pq.read_table(report).sort_by("distance").to_pylist()[:SHOWN]:
        print(f"  {pair['distance']:.2f}  the notes of {pair['dropped']} repeat those of {pair['kept']}")


def match_tables() -> None:
    options = {"text": "name", "encoder": "letters", "id_column": "id", "keep": ["name", "country"]}
    index = fastidx.build(DATA / "cities.csv", OUTPUT / "cities.idx", overwrite=True, **options)
    hits = index.search(DATA / "spellings.csv", 1, same="country", max_distance=0.6, query_id="name")
    matches = hits.to_arrow()
    pq.write_table(matches, OUTPUT / "matches.parquet")
    print(f"\n3. Match two tables: {len(hits)} other spellings of places, and {len(index):,} cities from GeoNames")
    print(f"\nFound a similar name in the same country for {len(matches)}. The first were:")
    for match in matches.to_pylist()[:SHOWN]:
        print(f"  {match['distance']:.2f}  {match['query']} is {match['name']}, {match['country']}")


def main() -> None:
    OUTPUT.mkdir(exist_ok=True)
    search_vectors()
    clean_corpus()
    match_tables()
    print("\nWrote", *sorted(OUTPUT.iterdir()), sep="\n  ")


if __name__ == "__main__":
    main()
