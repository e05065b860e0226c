"""Makes the text workloads from Debian's packages. Needs apt and `bench`.

python -m tools.text_workloads OUT_DIR [corpus corpus-truth names passages]

corpus        JSON Lines shards of `id` and `text`: documentation, copyright files and source code, in a seeded order
corpus-truth  every pair of its documents at a Jaccard similarity of 0.8 or more
names         places from GeoNames (CC BY 4.0), asked for by their other spellings and with seeded typos
passages      GCIDE paragraphs and WordNet (Princeton University) glosses, asked for by a few words of one of them

The last two get rows.parquet (`text`) and queries.parquet (`text`, and `row`: the number of the right row).
Each package's authors and licence are in its usr/share/doc folder under OUT_DIR/packages.
"""

from __future__ import annotations

import gzip
import html
import json
import re
import shutil
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tools.bench.harness.corpus import TRUTH_FILE, Duplicates, field, shards
from tools.bench.harness.shingles import words
from tools.workloads import definitions, make_named, unpacked

SHARDS = 32
QUERIES = 10_000
DOCUMENTATION = (
    "debian-handbook",
    "installation-guide-amd64",
    *(f"libreoffice-help-{language}" for language in ("en-us", "en-gb", "de", "ja", "ru", "zh-cn")),
    "linux-doc-6.1",
    *(f"manpages-{language}" for language in ("ja", "ru", "zh")),
    "openjdk-17-doc",
    "perl-doc",
    "postgresql-doc-15",
    "python-django-doc",
    "python3.11-doc",
)
SOURCE_CODE = ("golang-1.19-src", "libboost1.74-dev", "libboost1.81-dev", "rust-src")
LARGEST_FILE = 2**20  # larger ones are search indexes and generated tables
MARKUP = re.compile(r"<(?:script|style)\b.*?</(?:script|style)>|<[^>]*>", re.DOTALL)
PICTURES = {".svg", ".eps", ".xpm"}


def file_text(file: Path) -> str:
    """What a reader would see: a page without its markup, and nothing of a file that is not UTF-8 text."""
    try:
        content = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
        text = content.decode()
    except (UnicodeDecodeError, gzip.BadGzipFile):
        return ""
    if len(content) > LARGEST_FILE or "\0" in text or file.suffix in PICTURES:
        return ""
    if file.suffix != ".html":
        return text
    lines = (" ".join(line.split()) for line in html.unescape(MARKUP.sub(" ", text)).splitlines())
    return "\n".join(filter(None, lines))


def documents(cache: Path) -> Iterator[dict[str, str]]:
    for package in (*DOCUMENTATION, *SOURCE_CODE):
        for file in sorted(unpacked(package, cache).rglob("*")):
            if not file.is_symlink() and file.is_file() and (text := file_text(file)):
                yield {"id": str(file.relative_to(cache)), "text": text}


def corpus(out: Path, folder: Path) -> None:
    """Shuffled, so that the first shards are a fair sample of the whole."""
    lines = [json.dumps(document, ensure_ascii=False).encode() + b"\n" for document in documents(out / "packages")]
    for shard, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(len(lines)), SHARDS)):
        (folder / f"part-{shard:02}.jsonl").write_bytes(b"".join(lines[row] for row in rows))


def corpus_truth(out: Path, folder: Path) -> None:
    ensure(out, "corpus")
    np.savez(folder / TRUTH_FILE, **Duplicates.among(field(shards(out / "corpus"), "text"))._asdict())


def write_search(folder: Path, rows: list[str], asked: list[tuple[str, str]]) -> None:
    """`asked` has each query with the text of its right row."""
    rows = [rows[row] for row in np.random.default_rng(0).permutation(len(rows))]  # so that ties favour no kind of row
    numbers = {text: number for number, text in enumerate(rows)}
    queries = {"text": [query for query, _ in asked], "row": [numbers[right] for _, right in asked]}
    pq.write_table(pa.table({"text": rows}), folder / "rows.parquet")
    pq.write_table(pa.table(queries), folder / "queries.parquet")


def plain(name: str) -> str:
    """Without case, accents or punctuation. Rows that differ only in those would have no single right answer."""
    letters = (letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return b" ".join(words("".join(letters))).decode()


def mistyped(name: str, random: np.random.Generator) -> str:
    """With one letter left out, added, replaced, or swapped with the next."""
    at, letter = random.integers(len(name) - 1), chr(ord("a") + random.integers(26))
    one, following = name[at : at + 2]
    slips = [following, one + letter + following, letter + following, following + one]
    return name[:at] + slips[random.integers(len(slips))] + name[at + 2 :]


def names(out: Path, folder: Path) -> None:
    """The rows are every spelling of every place, except that a place that is asked for has only its main name."""
    file = unpacked("libtimezonemap-data", out / "packages") / "usr/share/libtimezonemap/ui/cities15000.txt"
    places = [line.split("\t") for line in file.read_text(encoding="utf-8").splitlines()]
    random, rows = np.random.default_rng(0), {plain(place[1]): place[1] for place in places}
    main_names, asked = set(rows), []
    for place in random.permutation(len(places)):
        name = rows[plain(places[place][1])]
        others = [other for other in places[place][3].split(",") if plain(other) and plain(other) not in main_names]
        latin = [other for other in others if plain(other).isascii() and not other.isupper()]  # no airport codes
        if latin and len(asked) < QUERIES // 2:
            asked.append((latin[random.integers(len(latin))], name))
        else:
            rows.update({plain(other): other for other in others})
    for query, _ in asked:
        rows.pop(plain(query), None)
    long_names = [name for name in rows.values() if len(name) >= 6 and plain(name).isascii()]
    for row in random.choice(len(long_names), QUERIES // 2, replace=False):
        asked.append((mistyped(long_names[row], random), long_names[row]))
    write_search(folder, list(rows.values()), asked)


def passages(out: Path, folder: Path) -> None:
    """A query is five random words of its passage and one of another, as if it were half remembered."""
    rows = sorted({passage for passage in definitions(out / "packages") if len(passage) >= 20})
    random, asked = np.random.default_rng(0), []
    long_rows = [row for row in rows if len(words(row)) >= 12]
    for right, other in random.choice(len(long_rows), (QUERIES, 2), replace=False):
        own, stray = words(long_rows[right]), words(long_rows[other])
        query = b" ".join([*random.choice(own, 5, replace=False), random.choice(stray)])
        asked.append((query.decode(), long_rows[right]))
    write_search(folder, rows, asked)


WORKLOADS = {"corpus": corpus, "corpus-truth": corpus_truth, "names": names, "passages": passages}


def ensure(out: Path, name: str) -> None:
    if not (out / name).exists():
        shutil.rmtree(unfinished := out / f"{name}.partial", ignore_errors=True)
        unfinished.mkdir(parents=True)
        WORKLOADS[name](out.resolve(), unfinished)
        unfinished.rename(out / name)


def main() -> None:
    make_named(__doc__, WORKLOADS, ensure)


if __name__ == "__main__":
    main()
