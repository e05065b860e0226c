"""Joins of sets by MinHash, and the deduplication of texts. The truth is of the shingles themselves."""

import json
import logging

import naive_text
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import fastidx
from fastidx import Texts
from fastidx.encoders.terms import Shingles
from fastidx.vectors.texts import TextRows


def corpus(count, seed=0):
    """Documents, a chain of edits of some, a clump of near-copies, and boilerplate."""
    random = np.random.default_rng(seed)
    texts = naive_text.documents(random, count, 100)
    for _ in range(count // 2):
        texts.append(naive_text.edited(random, texts[random.integers(len(texts))], random.integers(5)))
    texts += [naive_text.edited(random, texts[0], 1) for _ in range(40)]
    texts += [f"{texts[1]} {own}" for own in naive_text.documents(random, 60, 25)] + ["", "", "?", "ok", "OK."]
    return [texts[at] for at in random.permutation(len(texts))]


TEXTS = corpus(5000)
SETS = list(map(naive_text.shingles, TEXTS))
TABLE = pa.table({"id": [f"d{n}" for n in range(len(TEXTS))], "text": TEXTS, "kind": np.arange(len(TEXTS)) % 2})


@pytest.fixture(scope="module")
def truth():
    terms = {term: column for column, term in enumerate(set().union(*SETS))}
    rows, columns = zip(*((row, terms[term]) for row, own in enumerate(SETS) for term in own), strict=True)
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    sharing = zip(*scipy.sparse.triu(matrix @ matrix.T > 0, 1).nonzero(), strict=True)
    return {(int(a), int(b)): naive_text.jaccard(SETS[a], SETS[b]) for a, b in sharing}


@pytest.fixture
def methods(caplog):
    caplog.set_level(logging.INFO, "fastidx.closing")
    return lambda: caplog.text


@pytest.mark.parametrize(("radius", "memory"), [(0, None), (0.2, None), (0.2, "1MB"), (0.55, None)])
def test_minhash_finds_the_pairs_and_no_others(radius, memory, truth, methods, tmp_path):
    index = fastidx.build(TABLE, tmp_path / "index", encoder="shingles", keep="kind")
    for keys, allows in (
        ({}, lambda a, b: True),
        ({"different": "kind"}, lambda a, b: (a - b) % 2),
        ({"same": "kind"}, lambda a, b: (a - b) % 2 == 0),
    ):
        table = pq.read_table(index.pairs(radius, recall=0.99, memory=memory, out=tmp_path / "pairs.parquet", **keys))
        found = {(left, right): distance for left, right, distance in zip(*table.to_pydict().values(), strict=True)}
        expected = {pair: distance for pair, distance in truth.items() if distance <= radius and allows(*pair)}
        assert found.items() <= expected.items() and len(table) == len(found) >= 0.99 * len(expected) > 0
    assert methods().count("MinHash") == 3


@pytest.mark.parametrize("size", [5, 40, 1000])
def test_sets_of_any_size_keep_the_recall_at_the_very_radius(size, methods, tmp_path):
    count = 6000 if size < 1000 else 2000
    members = np.arange(count * size).reshape(count, size)  # as regular as columns can be
    rows = scipy.sparse.vstack(
        [
            scipy.sparse.csr_array(
                (np.ones(own.size), own.ravel(), np.arange(count + 1) * own.shape[1]), (count, count * size)
            )
            for own in (members, members[:, size // 5 :])
        ]
    )
    pairs = fastidx.build(rows, tmp_path / "index", metric="jaccard").pairs(0.2, recall=0.9)
    assert "MinHash" in methods() and set(pairs["distance"].to_pylist()) == {0.2}
    assert len(pairs) >= 0.9 * count - 3 * np.sqrt(0.09 * count)


@pytest.mark.parametrize(
    "options", [{}, {"memory": "1MB", "prefer": "length"}, {"same": "kind", "threads": 1}, {"recall": 1}]
)
def test_each_dropped_text_is_near_a_kept_one_and_few_duplicates_stay(options, truth, methods, tmp_path):
    lines = [json.dumps(row, separators=(" , ", " : ")) + "\n" for row in TABLE.to_pylist()]
    (tmp_path / "raw").mkdir()
    for part in 0, 1:
        (tmp_path / "raw" / f"{part}.jsonl").write_text("".join(lines[4000 * part : 4000 * (part + 1)]))
    counts = fastidx.deduplicate(
        tmp_path / "raw",
        tmp_path / "clean",
        text="text",
        radius=0.2,
        id_column="id",
        report=tmp_path / "r.parquet",
        **options,
    )
    report = pq.read_table(tmp_path / "r.parquet").to_pylist()
    dropped = {int(row["dropped"][1:]): (int(row["kept"][1:]), row["distance"]) for row in report}
    assert ("MinHash" in methods()) == ("recall" not in options) and counts["dropped"] == len(dropped) > 300
    assert "".join((tmp_path / "clean" / f"{part}.jsonl").read_text() for part in (0, 1)) == "".join(
        line for row, line in enumerate(lines) if row not in dropped
    )
    for row, (kept, distance) in dropped.items():
        assert kept not in dropped and distance == naive_text.jaccard(SETS[row], SETS[kept]) <= 0.2
        assert len(TEXTS[kept]) >= len(TEXTS[row]) if "prefer" in options else kept < row
        assert "same" not in options or (row - kept) % 2 == 0
    left = [(a, b) for (a, b), distance in truth.items() if distance <= 0.2 and not {a, b} & dropped.keys()]
    assert sum("same" not in options or (a - b) % 2 == 0 for a, b in left) <= 0.01 * len(dropped) * (
        "recall" not in options
    )


@pytest.mark.parametrize("as_index", [False, True])
def test_against_drops_the_texts_near_another_source(as_index, truth, methods, tmp_path):
    against = (
        fastidx.build(TABLE[:3800], tmp_path / "index", encoder="shingles", keep="kind") if as_index else TABLE[:3800]
    )
    fastidx.deduplicate(
        TABLE[3800:], text="text", radius=0.2, against=against, same="kind", report=tmp_path / "r.parquet", memory="2MB"
    )
    found = {
        (row["kept"], row["dropped"] + 3800): row["distance"]
        for row in pq.read_table(tmp_path / "r.parquet").to_pylist()
    }
    expected = {
        (a, b): distance for (a, b), distance in truth.items() if a < 3800 <= b and distance <= 0.2 and (a - b) % 2 == 0
    }
    assert "MinHash" in methods() and found.items() <= expected.items()
    assert len(found) >= 0.99 * len({b for _, b in expected})


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_contains_finds_a_test_document_inside_a_longer_page(memory, tmp_path):
    random = np.random.default_rng(1)
    tests, pages = naive_text.documents(random, 300, 30), naive_text.documents(random, 200, 300)
    for page in range(0, 200, 2):
        pasted = tests[page].split()
        pages[page] += " " + " ".join(pasted[: int(len(pasted) * random.uniform(0.2, 1.2))])
    pages[1] = tests[299]
    options = {"against": Texts(tests), "contains": 0.5, "report": tmp_path / "r.parquet", "memory": memory}
    fastidx.deduplicate(Texts(pages), **options)
    test_sets = list(map(naive_text.shingles, tests))
    shares = np.array(
        [[len(page & test) / len(test) for test in test_sets] for page in map(naive_text.shingles, pages)]
    )
    report, expected = pq.read_table(tmp_path / "r.parquet").to_pydict(), np.flatnonzero(shares.max(axis=1) >= 0.5)
    assert report == {
        "dropped": expected.tolist(),
        "kept": shares.argmax(axis=1)[expected].tolist(),
        "distance": (1 - shares.max(axis=1))[expected].tolist(),
    }
    fastidx.deduplicate(Texts(pages), radius=0.2, **options)
    assert pq.read_table(tmp_path / "r.parquet")["reason"].to_pylist() == [
        "against" if row == 1 else "contains" for row in expected
    ]


@pytest.mark.parametrize(("encoder", "radius", "rows"), [("shingles", 0.2, len(TEXTS)), ("letters", 1e-6, 600)])
def test_seen_drops_what_earlier_days_kept(encoder, radius, rows, tmp_path):
    def run(day):
        days = TABLE[: rows // 2], TABLE[rows // 2 - 100 : rows]
        out = tmp_path / f"{day}.parquet"
        fastidx.deduplicate(days[day], out, encoder=encoder, radius=radius, seen=tmp_path / "seen")
        return pq.read_table(out)["id"].to_pylist()

    first, second = run(0), run(1)
    assert (run(0), run(1)) == (first, second) and not set(first) & set(second)
    seen = fastidx.open(tmp_path / "seen")
    assert len(seen) == len(first) + len(second) and len(seen.pairs(radius, exact=True)) <= 0.01 * (rows - len(seen))
    assert seen.search(Texts(TEXTS[int(second[0][1:])]), 1).distances[0, 0] < 1e-6
    with pytest.raises(fastidx.InputError, match=f"holds texts under the {encoder}"):
        fastidx.deduplicate(TABLE, text="text", encoder="shingles:3", radius=0.2, seen=tmp_path / "seen")


def test_short_and_wordless_texts_and_skipped_lines(tmp_path):
    lines = [
        b"Hello, world",
        b"hello WORLD!",
        b"world hello",
        b"?",
        b"!",
        b"?",
        b"\xff",
        b"",
        b"",
        "❤️".encode(),
        "☀️".encode(),
    ]
    (tmp_path / "a.txt").write_bytes(b"\n".join(lines))
    counts = fastidx.deduplicate(tmp_path / "a.txt", tmp_path / "clean", text="text", radius=0.2, on_invalid="skip")
    assert counts == {"rows": 11, "kept": 8, "dropped": 3, "skipped": 1}
    assert (tmp_path / "clean/a.txt").read_bytes() == b"\n".join(lines[row] for row in (0, 2, 3, 4, 6, 7, 9, 10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a radius"),
        ({"contains": 0.5}, "against="),
        ({"contains": 50, "against": Texts("a")}, "share above 0"),
        ({"contains": 0.5, "against": Texts("a"), "encoder": "letters"}, "contains is for sets"),
        ({"radius": 0.1, "encoder": "bm25"}, "shingles or letters"),
        ({"radius": 0.1, "metric": "cosine"}, "measures by jaccard"),
    ],
)
def test_options_that_cannot_work_say_why(options, message):
    with pytest.raises(fastidx.InputError, match=message):
        fastidx.deduplicate(Texts(["a"]), **options)


@pytest.mark.parametrize("pattern", ["item number {}", "the item has number {}", "w{}"])
def test_short_texts_that_share_a_hash_are_both_kept(pattern, tmp_path):
    texts = [pattern.format(number) for number in range(200_000)]
    rows = Shingles().encode(TextRows(pa.array(texts, pa.large_string())), queries=False)
    terms, counts = np.unique(rows.indices, return_counts=True)
    alike = [texts[row] for row in rows.owners()[rows.indices == terms[counts > 1][0]]]
    assert fastidx.deduplicate(Texts([*alike, f" {alike[1].upper()}!"]), radius=0.2)["kept"] == len(alike) == 2
    assert fastidx.deduplicate(Texts(alike[0]), against=Texts(alike[1]), radius=0.2)["kept"] == 1
    if len(alike[0].split()) < 5:
        assert fastidx.deduplicate(Texts(alike[0]), against=Texts(alike[1]), contains=0.5)["kept"] == 1
        assert fastidx.deduplicate(Texts(alike), radius=0.6, seen=tmp_path / "seen")["kept"] == 2


def test_a_second_term_changes_no_match_of_short_texts():
    texts = ["ha " * 5, "ha " * 9, "?", "?", "!", "", "", "a b c d e", "a b c d e f", *"x" * 200]
    assert fastidx.deduplicate(Texts(texts), radius=0.49)["kept"] == 7
    assert fastidx.deduplicate(Texts(texts), radius=0.5)["kept"] == 6


def test_near_copies_on_both_sides_are_not_all_compared(methods, tmp_path):
    """The nearest of all the others is the first of them, which a search that stops early does not reach."""
    page = " ".join(f"w{number}" for number in range(200))
    others = [page, *(f"{page} y{number}" for number in range(20_000))]
    ours = [f"{page} x{number}" for number in range(20_000)]
    counts = fastidx.deduplicate(Texts(ours), against=Texts(others), radius=0.2, report=tmp_path / "report.parquet")
    report = pq.read_table(tmp_path / "report.parquet")
    assert counts["kept"] == 0 and "MinHash" in methods()
    assert np.allclose(report["distance"], 2 / 198) and np.all(report["kept"].to_numpy() > 0)


def test_a_record_that_lost_its_other_values_is_not_written_without_them(tmp_path):
    (source := tmp_path / "a.jsonl").write_text(
        '{"text": "a", "url": "u", "n": 1}\n{"text": "b", "url": "v", "n": "x"}\n'
    )
    with pytest.raises(fastidx.InputError, match=r"line 2: 'n' is not .* write to a folder"):
        fastidx.deduplicate(source, tmp_path / "b.parquet", text="text", radius=0.2)


def test_an_empty_cell_stays_an_empty_text(tmp_path):
    (source := tmp_path / "a.csv").write_text("n,text\n1,a\n2,\n")
    fastidx.deduplicate(source, tmp_path / "b.parquet", text="text", radius=0.2)
    assert pq.read_table(tmp_path / "b.parquet")["text"].to_pylist() == ["a", ""]


@pytest.mark.parametrize(("value", "reason"), [(r'"\ud83d"', "is not text: .* surrogate pair"), ("5", "is not text;")])
def test_a_json_value_that_is_no_text_is_named(value, reason, tmp_path):
    (source := tmp_path / "a.jsonl").write_text(f'{{"text": {value}}}\n')
    with pytest.raises(fastidx.InputError, match=f"line 1: 'text' {reason}"):
        fastidx.deduplicate(source, text="text", radius=0.2)


def test_looking_for_a_column_takes_no_texts_from_a_stream():
    counts = fastidx.deduplicate(Texts(iter(["a", "b", "A!"])), radius=0.2, prefer="length")
    assert counts == {"rows": 3, "kept": 2, "dropped": 1}
    counts = fastidx.deduplicate(TABLE[:5], text="text", id_column="id", against=Texts(iter(TEXTS[:1])), radius=0)
    assert counts["dropped"] == 1


def test_a_kept_text_of_a_csv_file_can_be_skipped(tmp_path):
    (source := tmp_path / "a.csv").write_bytes(b"n,text\n1,a\n2,b\xff\n3,c\n")
    assert len(fastidx.build(source, tmp_path / "index", text="text", keep="text", on_invalid="skip")) == 2
    with pytest.raises(fastidx.InputError, match=r"line 3: the text is not UTF-8"):
        fastidx.deduplicate(source, tmp_path / "b.parquet", text="text", radius=0.2, on_invalid="skip")


def test_a_quoted_text_of_many_blocks_keeps_its_lines(tmp_path):
    long = "a line, of a page\n" * 50_000
    (source := tmp_path / "a.csv").write_text(f'n,text\n1,"{long}"\n2,b\n3,"{long}"\n4,c\n')
    fastidx.deduplicate(source, tmp_path / "b.parquet", text="text", radius=0.2, memory="1MB")
    assert pq.read_table(tmp_path / "b.parquet")["text"].to_pylist() == [long, "b", "c"]


def test_a_list_of_texts_needs_no_encoder():
    assert fastidx.deduplicate([Texts(["a", "b"]), Texts("A")], radius=0.2)["kept"] == 2
