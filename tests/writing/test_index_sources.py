"""An index as the source of a build or an add, and `keep="*"`."""

import logging

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import points, table_of

import fastidx

ROWS = points(300, 16)
FORMS = {
    "half": (lambda: ROWS.astype(np.float16), "cosine"),
    "narrowed": (lambda: np.abs(ROWS * 20).round().astype(np.float64), "l2"),
    "tensors": (lambda: ROWS.reshape(300, 4, 4), "dot"),
    "bits": (lambda: np.packbits(ROWS > 0, axis=1), "hamming"),
    "sparse": (lambda: scipy.sparse.csr_array(ROWS * (ROWS > 0.5)), "cosine"),
    "sets": (lambda: pa.table({"tokens": [[f"w{n}", f"w{n // 7}"] for n in range(300)]}), "jaccard"),
    "cp": (lambda: fastidx.CPTensors([ROWS[:, :8].reshape(300, 4, 2), ROWS[:, 8:].reshape(300, 4, 2)]), "l2"),
}


def everything(index):
    return index.get(where="id is not null")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_row_is_copied_as_it_is(tmp_path, form):
    make, metric = FORMS[form]
    first = fastidx.build(make(), tmp_path / "first", metric=metric)
    first.update({"id": [1, 2], "note": ["a", "b"]})
    first.delete([0, 150, 299])
    copy = fastidx.build(first.path, tmp_path / "copy", metric=metric, memory="1MB")
    assert everything(copy).equals(everything(first)) and copy.info()["shape"] == first.info()["shape"]
    assert copy.add(first, ids=np.arange(297) + 1000) == 297
    assert copy.get(where="id >= 1000").drop_columns("id").equals(everything(first).drop_columns("id"))


def test_a_copy_takes_the_same_later_rows_and_goes_on_with_the_row_numbers(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    first = fastidx.build(tmp_path / "rows.npy", tmp_path / "first", copy_vectors=False)
    first.delete([299])
    copy = fastidx.build(first, tmp_path / "copy")
    assert fastidx.build(first, copy.path, resume=True).info()["version"] == 1
    (tmp_path / "rows.npy").unlink()
    copy.add(ROWS[:1])
    assert copy.get(where="id > 297")["id"].to_pylist() == [298, 300]


@pytest.fixture
def two(tmp_path):
    one = table_of(ROWS[:2], key=["a", "b"], year=[1, 2], note=[None, None])
    other = table_of(ROWS[2:4], name=["c", "d"], year=[2.5, None], note=[7, 8], lang=["de", "en"])
    return [fastidx.build(t, tmp_path / t.column_names[0], id_column=t.column_names[0], keep="*") for t in (one, other)]


def test_merged_indexes_have_the_columns_of_both(two, tmp_path):
    merged = fastidx.build([two[0], two[1].path], tmp_path / "merged")
    assert two[0].add(str(two[1].path)) == 2
    assert everything(merged).equals(everything(two[0]))
    assert everything(merged).to_pydict() == {
        "id": ["a", "b", "c", "d"],
        "year": [1, 2, 2.5, None],
        "note": [None, None, 7, 8],
        "lang": [None, None, "de", "en"],
        "vector": ROWS[:4].tolist(),
    }


def test_a_build_can_choose_among_the_columns_and_says_if_the_metric_changes(two, tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        index = fastidx.build(two[1], tmp_path / "new", id_column="lang", keep="note", metric="dot")
    assert everything(index).drop_columns("vector").to_pydict() == {"id": ["de", "en"], "note": [7, 8]}
    assert "has the metric l2, and the new index has dot" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one, other, path: one.add(one), "'a' of .* is already in the index"),
        (lambda one, other, path: one.add(fastidx.build(ROWS, path)), "string ids"),
        (lambda one, other, path: one.add(fastidx.build(ROWS[:1, :3], path, ids=["x"])), "dimension 3"),
        (lambda one, other, path: one.add(fastidx.build(np.eye(16, dtype="u1"), path, metric="hamming")), "packed"),
        (lambda one, other, path: one.add([other, ROWS]), "one after the other"),
        (lambda one, other, path: one.add(["more.npy", other.path]), "more.npy, which is not one"),
        (lambda one, other, path: one.add(other, metadata={"year": [1, 2]}), "brings its own columns"),
        (lambda one, other, path: one.add(other, copy_vectors=False), "cannot be read in place"),
        (lambda one, other, path: fastidx.build(one, path, keep="lang"), "keeps no column 'lang'"),
        (lambda one, other, path: fastidx.build(one, path, id_column="lang"), "no column 'lang'"),
        (lambda one, other, path: fastidx.build([one, one], path), "more than once"),
    ],
)
def test_an_index_that_does_not_fit_is_refused(two, tmp_path, call, message):
    with pytest.raises(fastidx.InputError, match=message):
        call(*two, tmp_path / "third")
    assert fastidx.open(two[0].path).info()["version"] == 1


TABLE = table_of(ROWS[:4], key=[5, 6, 7, 8], lang=["de", "en", None, "fr"], score=[0.5, 1.0, 1.5, 2.0])


def parts(folder):
    for number in range(2):
        (folder / f"shard={number}").mkdir()
        part = TABLE[2 * number : 2 * number + 2]
        pq.write_table(part if number else part.drop_columns("score"), folder / f"shard={number}" / "part.parquet")
    return folder


def saved(path, save):
    save(path)
    return path


FRAME = pd.DataFrame(TABLE.to_pydict())
KEEPING = {
    "table": lambda folder: TABLE,
    "frame": lambda folder: FRAME[["key", "lang", "vector", "score"]].set_index("score"),
    "records": lambda folder: TABLE.to_pylist(),
    "stream": lambda folder: iter(TABLE.to_batches(1)),
    "batches": lambda folder: [TABLE[:2].drop_columns("score"), TABLE[2:]],
    "csv": lambda folder: saved(folder / "a.csv", FRAME.to_csv),
    "jsonl": lambda folder: saved(folder / "a.jsonl", lambda path: FRAME.to_json(path, orient="records", lines=True)),
    "parquet": lambda folder: saved(folder / "a.parquet", FRAME.rename_axis("row").to_parquet),
    "glob": lambda folder: saved(folder / "a.parquet", FRAME.to_parquet).parent.glob("*.parquet"),
    "nested": lambda folder: [row | {"data": {"embedding": row.pop("vector")}} for row in TABLE.to_pylist()],
    "npz": lambda folder: saved(
        folder / "a.npz", lambda path: np.savez(path, x=ROWS[:4], key=[5, 6, 7, 8], lang=[*"abcd"], score=np.arange(4))
    ),
}


@pytest.mark.parametrize("kind", KEEPING)
def test_a_star_keeps_what_naming_every_column_would(tmp_path, kind):
    def built(name, keep):
        return everything(fastidx.build(KEEPING[kind](tmp_path), tmp_path / name, id_column="key", keep=keep))

    assert built("star", "*").equals(built("named", ["lang", "score"]))


def test_a_star_keeps_partitions_and_metadata_and_asks_nothing_of_an_array(tmp_path):
    (tmp_path / "parts").mkdir()
    index = fastidx.build(parts(tmp_path / "parts"), tmp_path / "a", id_column="key", keep="*")
    assert index.get(8).drop_columns("vector").to_pylist() == [{"id": 8, "lang": "fr", "shard": 1, "score": 2.0}]
    described = fastidx.build(
        ROWS[:4], tmp_path / "b", metadata=TABLE.drop_columns("vector"), id_column="key", keep="*"
    )
    assert described.info()["keep"] == ["lang", "score"]
    assert fastidx.build(ROWS, tmp_path / "c", keep="*").info()["keep"] == []
    with pytest.raises(fastidx.InputError, match="make it the id_column"):
        fastidx.build(TABLE.rename_columns({"key": "id"}), tmp_path / "d", keep="*")
