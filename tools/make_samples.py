"""Makes the files in data/. Needs apt and the `bench` extra.

python -m tools.make_samples WORKLOADS_DIR [--only images|texts|releases|cities]
"""

from __future__ import annotations

import argparse
import bisect
import html
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from tools.sentence_encoder import layer_means
from tools.text_workloads import MARKUP, plain
from tools.workloads import fashion_file, unit, unpacked

DATA = Path(__file__).parent.parent / "data"
MOST_BYTES = 3_000_000
LABELS = ("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot")
TOPICS = {"05": "animal", "06": "artifact", "08": "body", "13": "food", "20": "plant"}  # WordNet's lexicographer files
ROWS_PER_TOPIC, WORDS, KEYWORDS = 780, 300, 3
SERIES = ("1.11", "2.0", "2.1", "2.2", "3.0", "3.1", "3.2")  # of Django
LEAST_POPULATION, SPELLINGS, STRANGERS = 200_000, 400, 100


def as_parquet(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", compression_level=19)
    return sink.getvalue()


def save(name: str, table: pa.Table) -> None:
    (DATA / name).write_bytes(as_parquet(table))
    print(f"{name}: {len(table):,} rows, {(DATA / name).stat().st_size:,} bytes")


def images(cache: Path) -> None:
    """The first Fashion-MNIST test images, as many hundreds as fit."""
    values, labels = fashion_file("t10k-images-idx3", cache), fashion_file("t10k-labels-idx1", cache)
    pixels = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
    table = pa.table({"id": np.arange(len(values)), "label": pa.array(LABELS).take(labels.ravel()), "pixels": pixels})
    counts = range(100, len(table) + 1, 100)
    count = counts[bisect.bisect(counts, MOST_BYTES, key=lambda rows: as_parquet(table[:rows]).size) - 1]
    save("fashion-sample.parquet", table[:count])


def nouns(cache: Path) -> Iterator[dict[str, str]]:
    file = unpacked("wordnet-base", cache) / "usr/share/wordnet/data.noun"
    for line in file.read_text(encoding="utf-8").splitlines():
        synset, bar, gloss = line.partition("|")
        if bar and (fields := synset.split())[1] in TOPICS:
            word, text = fields[4].replace("_", " "), gloss.partition('; "')[0].strip()
            yield {"id": f"n{fields[0]}", "word": word, "topic": TOPICS[fields[1]], "text": text}


def with_embeddings(table: pa.Table, column: str) -> pa.Table:
    vectors = unit(layer_means(table[column].to_pylist())[:, -1]).astype(np.float16)
    return table.append_column("embedding", pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1]))


def note(row: dict[str, str]) -> dict[str, str]:
    """An entry in other words: its word, and the longest words of its definition."""
    longest = sorted(re.findall(r"[A-Za-z-]+", row["text"]), key=len, reverse=True)[:KEYWORDS]
    return {"entry": row["id"], "topic": row["topic"], "note": f"{row['word']} ({', '.join(longest)})"}


def texts(cache: Path) -> None:
    """The middle of each topic. WordNet lists related things together, so that brings real near-duplicates."""
    topics = [list(rows) for _, rows in itertools.groupby(nouns(cache), lambda row: row["topic"])]
    table = pa.Table.from_pylist([row for rows in topics for row in rows[len(rows) // 2 :][:ROWS_PER_TOPIC]])
    save("definitions.parquet", with_embeddings(table, "text"))
    chosen = np.sort(np.random.default_rng(0).choice(len(table), WORDS, replace=False))
    save("words.parquet", with_embeddings(table.take(chosen).select(["word", "topic"]), "word"))
    notes = [
        note(row) for row in [*table.take(chosen[::2]).to_pylist(), *(row for rows in topics for row in rows[5:105:10])]
    ]
    save("notes.parquet", with_embeddings(pa.Table.from_pylist(notes), "note"))


def page_text(page: Path) -> str:
    """A page of Django's manual without its menus, with each heading, paragraph or item on a line."""
    body = page.read_text(encoding="utf-8").partition('<div id="yui-main">')[2].partition('<div class="yui-b" id=')[0]
    blocks = (html.unescape(MARKUP.sub("", block)) for block in re.split(r"</(?:p|li|h\d|pre)>", body))
    return "\n".join(filter(None, (" ".join(block.replace("¶", "").split()) for block in blocks)))


def releases(cache: Path) -> None:
    """A shard for each series. A fix often goes into several series at once, so that brings real near-copies."""
    pages = unpacked("python-django-doc", cache) / "usr/share/doc/python-django-doc/html/releases"
    (DATA / "releases").mkdir(exist_ok=True)
    for series in SERIES:
        own = sorted(pages.glob(f"{series}.*.html"), key=lambda page: int(page.stem.rpartition(".")[2]))
        lines = [json.dumps({"id": page.stem, "text": page_text(page)}, ensure_ascii=False) + "\n" for page in own]
        (DATA / "releases" / f"django-{series}.jsonl").write_bytes("".join(lines).encode())
        print(f"releases/django-{series}.jsonl: {len(lines)} rows")


def cities(cache: Path) -> None:
    """The large cities, and other Latin spellings of some of them and of some smaller places."""
    file = unpacked("libtimezonemap-data", cache) / "usr/share/libtimezonemap/ui/cities15000.txt"
    random, large, spellings = np.random.default_rng(0), [], {True: [], False: []}
    for line in file.read_text(encoding="utf-8").splitlines():
        fields = line.split("\t")
        number, name, country, is_large = int(fields[0]), fields[1], fields[8], int(fields[14]) >= LEAST_POPULATION
        large += [{"id": number, "name": name, "country": country}] * is_large
        latin = [other for other in fields[3].split(",") if plain(other).isascii() and other.istitle()]
        if others := [other for other in latin if plain(other) != plain(name)]:
            other = others[random.integers(len(others))]
            spellings[is_large].append({"name": other, "country": country, "city": number})
    drawn = [
        *random.choice(spellings[True], SPELLINGS, replace=False),
        *random.choice(spellings[False], STRANGERS, replace=False),
    ]
    for name, rows in ("cities.csv", large), ("spellings.csv", drawn):
        pyarrow.csv.write_csv(pa.Table.from_pylist(rows), DATA / name)
        print(f"{name}: {len(rows):,} rows")


def main() -> None:
    makers = {"images": images, "texts": texts, "releases": releases, "cities": cities}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("workloads", type=Path, help="the Debian packages are kept in its folder `packages`")
    parser.add_argument("--only", choices=list(makers))
    options = parser.parse_args()
    for name in [options.only] if options.only else makers:
        makers[name](options.workloads.resolve() / "packages")


if __name__ == "__main__":
    main()
