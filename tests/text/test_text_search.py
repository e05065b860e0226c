"""Indexes of texts: their sources, their scores, and how those change with the index."""

import gzip
import json
import pickle

import naive_text
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import fastidx
from fastidx import Texts
from fastidx._util.limits import MAX_TEXT_BYTES

RANDOM = np.random.default_rng(0)
TEXTS = [*naive_text.documents(RANDOM, 300, 8, 400), "Café Müller", "東京タワー", "", "# NA", 'a "b", c']
QUERIES = [*naive_text.documents(RANDOM, 20, 2, 600), "CAFE muller", "café", "京都", "", "unheard"]
REFERENCES = {"bm25": (naive_text.bm25_distances, 0), "letters": (naive_text.letter_distances, 1)}


def assert_scores(index, encoder, texts, fitted=None):
    reference, unrelated = REFERENCES[encoder]
    expected, hits = reference(QUERIES, texts, fitted), index.search(Texts(QUERIES), 7)
    best = np.sort(np.where(expected < unrelated, expected, np.inf), axis=1)[:, :7]
    np.testing.assert_allclose(hits.distances, best, atol=1e-5)
    assert hits.counts.tolist() == np.isfinite(best).sum(axis=1).tolist()


@pytest.mark.parametrize("encoder", REFERENCES)
def test_scores_use_the_frequencies_of_the_last_fit(encoder, tmp_path):
    index = fastidx.build(Texts(TEXTS[:100]), tmp_path / "index", encoder=encoder, memory="1MB")
    assert_scores(index, encoder, TEXTS[:100])
    index.add(Texts(TEXTS[100:150]))
    assert_scores(index, encoder, TEXTS[:150], fitted=TEXTS[:100])
    index.add(Texts(TEXTS[150:]))  # it has doubled
    assert_scores(fastidx.open(index.path), encoder, TEXTS)
    index.delete(range(50))
    assert_scores(index, encoder, TEXTS[50:], fitted=TEXTS)
    index.compact()
    index.verify()
    assert_scores(pickle.loads(pickle.dumps(index)), encoder, TEXTS[50:])


@pytest.mark.parametrize("encoder", ["bm25", "letters", "shingles:1"])
def test_no_call_gives_a_row_that_shares_no_term(encoder, tmp_path):
    table = pa.table({"text": ["red wine", "red fox", "owl", "jump"], "kind": ["a", "b", "a", "a"]})
    index = fastidx.build(table, tmp_path / "index", encoder=encoder, keep="kind")
    assert sorted(index.search(Texts("red"), 4).to_arrow()["id"].to_pylist()) == [0, 1]
    assert index.search(Texts("red"), 4, where="kind = 'a'").ids.tolist() == [[0, -1, -1, -1]]
    assert index.search({"text": ["red"], "kind": ["a"]}, 4, same="kind").ids.tolist() == [[0, -1, -1, -1]]
    assert index.search({"text": ["red"], "kind": ["b"]}, 4, different="kind").ids.tolist() == [[0, -1, -1, -1]]
    assert sorted(index.range_search(Texts("red"), 1)["id"].to_pylist()) == [0, 1]
    assert index.knn_graph(2).select(["id", "neighbor"]).to_pydict() == {"id": [0, 1], "neighbor": [1, 0]}
    assert index.pairs(1).select(["left", "right"]).to_pylist() == [{"left": 0, "right": 1}]


def written(folder, name):
    table, path = pa.table({"n": range(len(TEXTS)), "body": TEXTS}), folder / name
    lines = "".join(f"{json.dumps(row)}\n" for row in table.to_pylist())
    {
        "a.jsonl": lambda: path.write_text(lines),
        "a.jsonl.gz": lambda: path.write_bytes(gzip.compress(lines.encode())),
        "wide.jsonl": lambda: path.write_text(lines, encoding="utf-16"),
        "a.json": lambda: path.write_text(json.dumps(table.to_pylist(), indent=1)),
        "a.parquet": lambda: pq.write_table(table.set_column(1, "body", table["body"].dictionary_encode()), path),
        "a.arrow": lambda: pl.from_arrow(table).write_ipc(path),
        "a.csv": lambda: pyarrow.csv.write_csv(table, path),
        "a.tsv": lambda: table.to_pandas().to_csv(path, sep="\t", index=False),
        "a.txt": lambda: path.write_text("\r\n".join(TEXTS), encoding="utf-8-sig"),
    }[name]()
    return path


@pytest.mark.parametrize(
    "name", ["a.jsonl", "a.jsonl.gz", "wide.jsonl", "a.json", "a.parquet", "a.arrow", "a.csv", "a.tsv", "a.txt"]
)
def test_every_file_of_texts_gives_the_same_index(name, tmp_path):
    index = fastidx.build(path := written(tmp_path, name), tmp_path / "index", text="body", keep="body")
    assert_scores(index, "bm25", TEXTS)
    assert [text or "" for text in index.get(range(len(TEXTS)))["body"].to_pylist()] == TEXTS
    assert index.search(path, 1).ids.tolist() == index.search(Texts(TEXTS), 1).ids.tolist()
    assert (index.info()["text"], index.info()["encoder"], index.info()["metric"]) == ("body", "bm25", "dot")


@pytest.mark.parametrize(
    "make",
    [
        *(lambda texts, kind=kind: Texts(kind(texts)) for kind in (iter, np.array, pd.Series, pl.Series, pa.array)),
        lambda texts: pd.DataFrame({"text": texts}),
        lambda texts: [{"text": text} for text in texts],
        lambda texts: ({"text": texts[at : at + 50]} for at in range(0, len(texts), 50)),
    ],
)
def test_texts_in_memory(make, tmp_path):
    assert_scores(fastidx.build(make(TEXTS), tmp_path / "index", text="text"), "bm25", TEXTS)


def test_later_sources_may_name_another_column(tmp_path):
    index = fastidx.build(Texts([]), tmp_path / "index", ids=[], encoder="letters")
    index.add({"title": ["Acme Ltd", "Apex Inc"]}, text="title", ids=[7, 8])
    assert index.search({"q": ["acme limited"]}, 1, text="q").ids.tolist() == [[7]]
    with pytest.raises(fastidx.InputError, match=r"no column 'text'.*--text"):
        index.search({"q": ["acme"]})


@pytest.mark.parametrize(
    ("name", "bad", "why"),
    [
        ("a.jsonl", b'{"text": null}', "null"),
        ("a.jsonl", b'{"other": "b"}', "null"),
        ("a.jsonl", b'{"text": 5}', "is not text"),
        ("a.jsonl", b'{"text": "caf\xe9"}', "UTF-8"),
        ("a.jsonl", b'{"text": "\\ud83d"}', "JSON|not text"),
        ("a.jsonl", b'{"text": "b", "n": }', "JSON"),
        ("a.jsonl", b'{"text": "b', "JSON"),
        ("a.jsonl", b'{"text": "b\\', "JSON"),
        ("a.txt", b"caf\xe9", "UTF-8"),
        ("a.csv", b"caf\xe9", "UTF-8"),
    ],
)
def test_a_bad_text_names_its_line_or_is_skipped(name, bad, why, tmp_path):
    good = b'{"text": "a"}' if name == "a.jsonl" else b"text"
    (path := tmp_path / name).write_bytes(b"\n".join([good] * 3 + [bad, good]))
    with pytest.raises(fastidx.InputError, match=f"{name}, line 4: .*({why}).*skip"):
        fastidx.build(path, tmp_path / "index", text="text")
    assert not (tmp_path / "index").exists()
    index = fastidx.build(path, tmp_path / "index", text="text", on_invalid="skip")
    assert (len(index), index.info()["skipped"]) == (4 - (name == "a.csv"), 1)


@pytest.mark.slow
def test_a_long_text_works_and_one_past_the_limit_is_refused(tmp_path):
    long = " ".join(map(str, range(1_200_000)))
    (path := tmp_path / "a.jsonl").write_text(
        "".join(json.dumps({"text": text}) + "\n" for text in ["a", long, "b", long + " x"])
    )
    assert fastidx.deduplicate(path, tmp_path / "clean.jsonl", text="text", radius=0.01, memory="8MB")["dropped"] == 1
    offsets, data = (
        pa.py_buffer(np.array([0, MAX_TEXT_BYTES + 1])),
        pa.py_buffer(np.zeros(MAX_TEXT_BYTES + 1, np.uint8)),
    )
    with pytest.raises(fastidx.InputError, match=r"row 0: .* above the limit of 268,435,456"):
        fastidx.build(Texts(pa.LargeStringArray.from_buffers(1, offsets, data)), tmp_path / "index")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (Texts(["a"]), {"encoder": "words"}, "encoder must be"),
        (Texts(["a"]), {"encoder": "shingles:0"}, "encoder must be"),
        (Texts(["a"]), {"metric": "l2"}, "measures by dot"),
        (Texts(["a"]), {"encoder": "bm25", "model": len}, "not both"),
        (Texts(["a"]), {"family": "srp"}, "leave out the family"),
        (Texts(["a"]), {"graph": True}, "needs dense rows"),
        (Texts(["a", 5]), {}, "row 1: it is a int"),
        (Texts(["a", None]), {}, "row 1: the text is null"),
        (Texts(["a", "\ud83d"]), {}, "row 1: the text is not UTF-8"),
        (["red wine"], {"encoder": "bm25"}, "a string is a path.*Texts"),
        (np.eye(3), {"text": "text"}, "no column of texts"),
        (pa.table({"text": [1, 2]}), {"text": "text"}, "holds int64, and not text"),
        ({"text": ["a b"]}, {"column": "text"}, "--text"),
        ({"text": ["a b"]}, {}, "--text"),
    ],
)
def test_options_that_cannot_work_say_why(source, options, message, tmp_path):
    with pytest.raises(fastidx.InputError, match=message):
        fastidx.build(source, tmp_path / "index", **options)


def test_texts_and_vectors_do_not_mix(tmp_path):
    with pytest.raises(fastidx.InputError, match="no encoder"):
        fastidx.build(np.eye(3), tmp_path / "vectors").search(Texts("a"))
    index = fastidx.build(Texts(["a"]), tmp_path / "texts")
    with pytest.raises(fastidx.InputError, match="texts under the bm25 encoder"):
        index.add(index.get(0), column="vector")


@pytest.mark.parametrize("encoder", REFERENCES)
def test_indexes_of_texts_merge_as_if_built_at_once(encoder, tmp_path):
    ids, parts = np.arange(len(TEXTS)), [slice(200), slice(200, None)]
    one, other = (
        fastidx.build(Texts(TEXTS[own]), tmp_path / str(own.start), encoder=encoder, ids=ids[own]) for own in parts
    )
    assert_scores(fastidx.build([one, other], tmp_path / "both"), encoder, TEXTS)
    one.tag("before")
    one.add(other)
    assert_scores(one, encoder, TEXTS, fitted=TEXTS[:200])
    one.compact()
    assert_scores(fastidx.open(one.path, tag="before"), encoder, TEXTS[:200])
    with pytest.raises(fastidx.InputError, match="texts under the shingles:5 encoder"):
        one.add(fastidx.build(Texts("a"), tmp_path / "sets", encoder="shingles", ids=[-1]))


def test_groups_and_exclusions_of_texts_share_a_term_too(tmp_path):
    table = pa.table({"text": ["red wine", "red red", "owl", "red fox", "jump"], "doc": ["a", "a", "a", "b", "c"]})
    index = fastidx.build(table, tmp_path / "index", text="text", keep="doc")
    assert index.search(Texts("red"), 2, group_by="doc", per_group=3).ids.tolist() == [[1, 0, -1, 3, -1, -1]]
    assert index.search(Texts(["red", "owl"]), 3, exclude=[[1], [2]]).ids.tolist() == [[0, 3, -1], [-1, -1, -1]]
