"""`deduplicate` writes all that it is given, less the near-duplicates."""

import json
import os
import re

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import ROOT, python

import fastidx

_RANDOM = np.random.default_rng(0)
_BASE = _RANDOM.normal(size=(1200, 32))
ROWS = (_BASE[_RANDOM.integers(1200, size=3000)] + _RANDOM.normal(0, 0.1, (3000, 32))).astype(np.float32)
ROWS[-100:] = ROWS[:100]
DISTANCES, RADIUS = naive.distances(ROWS, ROWS, "cosine"), 0.011
SCORES, LANGUAGES = _RANDOM.integers(9, size=3000), _RANDOM.choice(["de", "en"], 3000)
TABLE = pa.table(
    {
        "text": [f"=text {number}" for number in range(3000)],
        "id": np.arange(3000) // 2,
        "embedding": pa.FixedSizeListArray.from_arrays(ROWS.reshape(-1), 32),
        "lang": pa.array(LANGUAGES).dictionary_encode(),
        "about": [{"score": int(score), "tags": ["a"]} for score in SCORES],
        "score": pa.array(SCORES, mask=SCORES == 8),
    }
)
KEPT = naive.representatives(DISTANCES, RADIUS) == np.arange(3000)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(TABLE, "rows.parquet", row_group_size=700)


def written(source, **options):
    counts = fastidx.deduplicate(source, "out.parquet", **{"radius": RADIUS, "recall": 1} | options)
    table = pq.read_table("out.parquet")
    assert counts["kept"] == len(table) == counts["rows"] - counts["dropped"]
    assert not [name for name in os.listdir() if name.startswith(".")]
    return table


def numbers_of(table):
    return [int(text.split()[1]) for text in table["text"].to_pylist()]


@pytest.mark.parametrize("source", ["file", "folder", "table", "stream"])
def test_all_columns_come_through_in_order(source):
    os.mkdir("parts")
    for part in range(3):
        pq.write_table(TABLE[1000 * part : 1000 * part + 1000], f"parts/{part}.parquet")
    sources = {"file": "rows.parquet", "folder": "parts", "table": TABLE, "stream": iter(TABLE.to_batches(500))}
    table = written(sources[source], memory="4MB")
    assert table.schema.types == TABLE.schema.types and table.to_pylist() == TABLE.filter(KEPT).to_pylist()
    assert 500 < len(table) < 2500


def test_the_report_names_a_kept_row_within_the_radius_for_each_dropped_one():
    kept = numbers_of(written("rows.parquet", recall=None, report="report.parquet"))
    dropped, partners, distances = (column.to_numpy() for column in pq.read_table("report.parquet").columns)
    assert sorted([*kept, *dropped]) == list(range(3000)) and set(partners) <= set(kept) and (partners < dropped).all()
    np.testing.assert_allclose(distances, DISTANCES[dropped, partners], atol=1e-9)
    assert distances.max() <= RADIUS and len(dropped) >= 0.99 * np.sum(~KEPT)


@pytest.mark.parametrize(
    ("prefer", "values"),
    [("score", np.where(SCORES == 8, -1, SCORES)), ("about.score", SCORES), ("id", TABLE["id"].to_numpy())],
)
def test_the_greatest_value_is_preferred(prefer, values):
    labels = naive.representatives(DISTANCES, RADIUS, np.argsort(-values, kind="stable"))
    for source in "rows.parquet", TABLE:
        table = written(source, prefer=prefer)
        assert numbers_of(table) == np.unique(labels).tolist() and table.column_names == TABLE.column_names


def test_duplicates_must_share_a_value():
    labels = naive.representatives(np.where(LANGUAGES[:, None] == LANGUAGES, DISTANCES, 9), RADIUS)
    assert numbers_of(written("rows.parquet", same="lang")) == np.unique(labels).tolist()


@pytest.mark.parametrize("same", [None, "lang"])
@pytest.mark.parametrize("kind", ["source", "index", "folder"])
def test_against_drops_the_rows_near_another_set(kind, same):
    index = fastidx.build(TABLE[:400], "test.idx", metric="cosine", id_column="text", keep="lang")
    against = {"source": TABLE[:400], "index": index, "folder": "test.idx"}[kind]
    table = np.where((LANGUAGES[:, None] == LANGUAGES[:400]) | (same is None), DISTANCES[:, :400], 9)
    kept = written("rows.parquet", against=against, same=same, report="report.parquet")
    assert numbers_of(kept) == np.flatnonzero(table.min(axis=1) > RADIUS).tolist()
    nearest = table.argmin(axis=1)[table.min(axis=1) <= RADIUS].tolist()
    assert pq.read_table("report.parquet")["kept"].to_pylist() == [
        n if kind == "source" else f"=text {n}" for n in nearest
    ]


def test_other_formats_keep_what_they_hold():
    rows, kept = ROWS[:400], naive.representatives(DISTANCES[:400, :400], RADIUS) == np.arange(400)
    np.save("rows.npy", rows)
    np.savez("rows.npz", vectors=rows, label=np.arange(400))
    records = [{"v": row.tolist(), "n": [number]} for number, row in enumerate(rows)]
    records[np.flatnonzero(kept)[-1]]["late"] = "only here"
    with open("rows.jsonl", "w") as jsonl, open("rows.csv", "w") as csv, open("rows.vec", "w") as words:
        jsonl.writelines(json.dumps(record) + "\n" for record in records)
        csv.writelines(["code,v\n", *(f'{number:04},"{row.tolist()}"\n' for number, row in enumerate(rows))])
        words.writelines(f"w{number} {' '.join(map(str, row))}\n" for number, row in enumerate(rows))
    numbers = np.flatnonzero(kept).tolist()
    assert written("rows.npy").to_pydict() == {"vector": rows[kept].tolist()}
    assert written("rows.npz").to_pydict() == {"label": numbers, "vector": rows[kept].tolist()}
    assert written("rows.jsonl", column="v").to_pylist() == [{"late": None} | records[number] for number in numbers]
    assert written("rows.csv")["code"].to_pylist() == [f"{number:04}" for number in numbers]
    assert written("rows.vec")["word"].to_pylist() == [f"w{number}" for number in numbers]
    assert len(written(scipy.sparse.csr_array(rows))) == len(numbers) < 400
    assert len(fastidx.build("out.parquet", "again", metric="cosine").pairs(RADIUS)) == 0


def test_partitions_and_columns_that_some_files_lack_are_kept():
    for lang, table in ("de", TABLE[:50].drop_columns("lang")), ("en", TABLE[50:99].drop_columns(["lang", "score"])):
        os.makedirs(f"parts/lang={lang}")
        pq.write_table(table, f"parts/lang={lang}/0.parquet")
    table = written("parts", radius=0)
    assert table["lang"].to_pylist() == ["de"] * 50 + ["en"] * 49
    assert table["score"].to_pylist() == TABLE["score"][:50].to_pylist() + [None] * 49


@pytest.mark.parametrize("count", [0, 1])
def test_few_rows(count):
    assert written(TABLE[:count]).to_pylist() == TABLE[:count].to_pylist()
    assert len(written(TABLE[:5], against=TABLE[100 : 100 + count])) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"out": "rows.parquet"}, "is also the input"),
        ({"out": "out.xlsx"}, "end its name with .parquet"),
        ({"report": "out.parquet"}, "out and report are both"),
        ({"radius": -1}, "radius must be"),
        ({"prefer": "rank"}, "has no column 'rank'"),
        ({"prefer": "about"}, "prefer='about' holds struct"),
        ({"prefer": "score", "against": ROWS}, "prefer has no meaning"),
        ({"against": ROWS[:, :5]}, "dimension 5, but dimension 32 is expected"),
        ({"against": "l2.idx"}, "measures by l2.*--metric l2"),
        ({"source": ROWS, "same": "lang"}, "no columns, and 'lang' is needed"),
        ({"source": np.array([[1, 2], [np.nan, 1]])}, "row 1: .*NaN.*mend the row, or .*on_invalid='skip'"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(options, message):
    fastidx.build(ROWS[:9], "l2.idx")
    with pytest.raises(fastidx.InputError, match=message):
        fastidx.deduplicate(**{"source": "rows.parquet", "out": "out.parquet", "radius": RADIUS} | options)
    assert sorted(os.listdir()) == ["l2.idx", "rows.parquet"] and len(pq.read_table("rows.parquet")) == 3000


def test_the_preview_shows_the_longest_texts_and_no_pair_twice():
    sample = ROOT / "data" / "definitions.parquet"
    done = python("-m", "fastidx", "dedup", sample)
    shown, texts = re.findall(r"row (\d+): (.*)", done.stdout), pq.read_table(sample)["text"].to_pylist()
    pairs = [frozenset(pair) for pair in zip(shown[::2], shown[1::2], strict=True)]
    assert len(set(pairs)) == len(pairs) > 8
    assert all(texts[int(row)][:50] in words for row, words in shown)


@pytest.mark.parametrize("kind", ["file", "table", "frame", "reader", "generator"])
def test_a_minus_prefers_the_least_unless_it_is_part_of_a_name(kind):
    for name, values in ("rank", SCORES), ("-rank", -SCORES):
        pq.write_table(table := TABLE.append_column(name, pa.array(SCORES)), "ranked.parquet")
        sources = {"file": "ranked.parquet", "table": table, "frame": table.to_pandas(), "reader": table.to_reader(500)}
        labels = naive.representatives(DISTANCES, RADIUS, np.argsort(values, kind="stable"))
        source = sources.get(kind, iter(table.to_batches(500)))
        assert numbers_of(written(source, prefer="-rank")) == np.unique(labels).tolist()


@pytest.mark.parametrize("kind", [None, "source", "index"])
def test_duplicates_must_share_every_value(kind):
    alike = (LANGUAGES[:, None] == LANGUAGES) & (SCORES[:, None] == SCORES) & (SCORES != 8)
    table, same = np.where(alike, DISTANCES, 9), ["score", "lang"]
    index = fastidx.build(TABLE[:400], "test.idx", metric="cosine", keep=same[::-1])
    kept = np.flatnonzero(table[:, :400].min(axis=1) > RADIUS) if kind else naive.representatives(table, RADIUS)
    against = {"source": TABLE[:400], "index": index}.get(kind)
    assert numbers_of(written("rows.parquet", same=same, against=against)) == np.unique(kept).tolist()


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, lambda rows: np.packbits(rows, axis=1)], ids=["sparse", "bits"]
)
def test_empty_sets_are_no_duplicates(form):
    rows = form(np.array([[0, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 0]], np.uint8))
    index = fastidx.build(rows[:2], "test.idx", metric="jaccard")
    for against, dropped in (None, [3]), (rows[:2], [1, 3]), (index, [1, 3]):
        written(rows, metric="jaccard", radius=0.2, against=against, report="report.parquet")
        assert pq.read_table("report.parquet")["dropped"].to_pylist() == dropped
    assert len(written(rows[[0, 2]], metric="jaccard", radius=0.2)) == 2
    if isinstance(rows, np.ndarray):
        assert len(written(rows, metric="hamming", radius=0)) == 3  # a hash of zeros is a hash like any other
        np.save("bits.npy", rows)
        shown = python("-m", "fastidx", "dedup", "bits.npy", "--metric", "jaccard").stdout
        assert shown.startswith("--radius 0 drops about 16.7% of the rows (1)")


@pytest.mark.parametrize(("copies", "against"), [(2, False), (40, False), (1, True)])
def test_the_preview_looks_past_exact_copies(copies, against):
    rows = np.random.default_rng(1).normal(size=(500, 6)).astype(np.float32)
    np.save("rows.npy", np.tile(rows, (copies, 1))), np.save("test.npy", rows[:400])
    shown = python("-m", "fastidx", "dedup", "rows.npy", *["--against", "test.npy"] * against).stdout
    rungs = [(float(r), float(share) / 100) for r, share in re.findall(r"--radius (\S+) drops about (\S+)%", shown)]
    assert len(rungs) >= 6 and rungs[0] == (0, pytest.approx(0.8 if against else 1 - 1 / copies, abs=1e-3))
    for radius, share in rungs[1], rungs[-1]:
        kept = written("rows.npy", radius=radius, against="test.npy" if against else None)
        assert share == pytest.approx(1 - len(kept) / (500 * copies), abs=0.03)
