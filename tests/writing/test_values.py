"""update, replace_by, and get, count and delete by a filter."""

import datetime
import logging

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from lifecycle import brute_force, leftovers, listed_files, manifest_of, points, table_of

import fastidx

ROWS = points(60)


def documents(rows=slice(50)):
    numbers = np.arange(60)[rows]
    columns = {"key": [f"{n:03d}" for n in numbers], "doc": [f"d{n // 10}" for n in numbers], "year": numbers}
    return table_of(ROWS[rows], **columns)


@pytest.fixture
def index(tmp_path):
    return fastidx.build(documents(), tmp_path / "index", id_column="key", keep=["doc", "year"])


def column(index, name, where="id is not null"):
    return index.get(where=where, columns=name)[name].to_pylist()


def test_rows_are_read_counted_and_deleted_by_a_filter(index):
    assert index.get(where="year < 2").equals(index.get(["000", "001"]))
    assert index.get(["012", "001", "011"], where="doc = d1", columns=[]).to_pydict() == {"id": ["012", "011"]}
    assert index.get("007", columns=["vector", "year", "key"]).to_pylist() == [
        {"id": "007", "vector": ROWS[7].tolist(), "year": 7}
    ]
    assert index.get(where="year > 99").schema == index.get("007").schema
    assert (index.count(), index.count(pc.field("doc") == "d1")) == (50, 10)
    assert index.delete(["012", "001"], where="doc = d1") == 1
    assert index.delete(where="doc = d1") == 9 and index.delete(where="doc = d1") == 0
    assert (index.count("doc = d1"), len(fastidx.open(index.path))) == (0, 40)


def test_calls_on_columns_read_no_vector(tmp_path):
    """Any read of a vector would meet a damaged page. The file is too large to be checked when it is opened."""
    rows = points(20_000, 64)
    folder = fastidx.build(table_of(rows, part=np.arange(len(rows)) % 10), tmp_path, keep="part").path
    (file,) = folder.glob("*.vectors.arrow")
    with file.open("r+b") as stream:
        stream.write(bytes(rows.nbytes))
    index = fastidx.open(folder)
    assert index.count("part < 5") == len(index.get(where="part < 5", columns="part")) == 10_000
    assert index.update({"id": [3], "part": [9]}) == 1
    assert index.delete(where="part < 5") == 9_999
    with pytest.raises(fastidx.CorruptIndexError, match="vectors"):
        index.get(3)


@pytest.mark.parametrize("graph", [False, True])
def test_the_recall_holds_after_most_rows_are_deleted_by_a_filter(tmp_path, graph):
    rows, queries, parts = points(30_000, 16), points(200, 16, seed=1), np.arange(30_000) % 10
    index = fastidx.build(table_of(rows, part=parts), tmp_path, keep="part", graph=graph)
    index.update({"id": np.arange(0, 30_000, 10), "part": np.full(3000, 9)})
    assert index.info()["graph"] == 30_000 * graph
    index.delete(where="part < 7")
    live = np.flatnonzero((parts == 0) | (parts >= 7))
    truth, hits = live[brute_force(rows[live], queries, 10)[0]], index.search(queries)
    assert (hits.ids[:, :, None] == truth[:, None]).any(axis=2).mean() >= 0.93


def test_the_column_of_the_texts_is_set_only_if_it_is_named(tmp_path):
    index = fastidx.build(pa.table({"body": ["red wine", "tea"]}), tmp_path, text="body", keep="body")
    with pytest.raises(fastidx.InputError, match=r"'body', and update encodes no text.*replace=True"):
        index.update({"id": 0, "body": "beer"})
    index.update({"id": 0, "body": "Red wine!"}, columns="body")
    assert index.search(fastidx.Texts("wine")).to_arrow()["body"].to_pylist() == ["Red wine!"]


def test_an_update_writes_only_its_columns_of_the_segments_that_it_touches(tmp_path):
    texts = [f"{number:0300d}" for number in range(40_000)]  # several record batches, with checksums by page
    index = fastidx.build(table_of(points(40_000), text=texts, year=np.arange(40_000)), tmp_path, keep="*")
    index.add(table_of(ROWS[:3], text=["a", "b", "c"], year=[1, 2, 3]))
    before = set(listed_files(tmp_path))
    assert index.update({"id": [39_999, 5, 20_000], "year": [-1, -2, None]}) == 3
    (new,) = set(listed_files(tmp_path)) - before
    assert before < set(listed_files(tmp_path)) and (tmp_path / new).stat().st_size < 9 * 40_000
    index.update({"id": [6, 30_000], "year": [-3, -4], "text": ["six", "late"]})
    assert len(listed_files(tmp_path)) == len(before) + 2 and not leftovers(tmp_path)
    for _ in "as updated", "compacted":
        index = fastidx.open(tmp_path)
        found = index.get([30_000, 5, 6, 7, 20_000, 39_999], columns=["year", "text"]).to_pydict()
        assert found["year"] == [-4, -2, -3, 7, None, -1]
        assert found["text"] == ["late", texts[5], "six", texts[7], texts[20_000], texts[39_999]]
        index.compact()
    assert not list(tmp_path.glob("*.column.arrow"))


def test_filters_keys_and_results_follow_an_update(index):
    def answers(index):
        by_filter = index.search(ROWS[0], 50, where="doc = d0").to_arrow()
        return len(by_filter), index.search(documents(slice(1)), 50, same="doc").counts[0], by_filter["year"][0].as_py()

    earlier = fastidx.open(index.path)
    assert answers(index) == (10, 10, 0)
    index.update({"id": ["000", "040"], "doc": ["d0", "d0"], "year": [1999, 0]})
    assert (answers(index), answers(earlier)) == ((11, 11, 1999), (10, 10, 0))


def test_an_update_widens_types_and_makes_columns(index):
    day = datetime.date(2024, 5, 1)
    index.update([{"key": "001", "year": 2.5, "meta": {"a": 1}, "tags": ["x"], "later": None}])
    index.update({"key": "002", "meta": {"b": "z"}, "later": day})
    assert index.get(["001", "002", "003"]).drop_columns(["id", "doc", "vector"]).to_pylist() == [
        {"year": 2.5, "meta": {"a": 1, "b": None}, "tags": ["x"], "later": None},
        {"year": 2.0, "meta": {"a": None, "b": "z"}, "tags": None, "later": day},
        {"year": 3.0, "meta": None, "tags": None, "later": None},
    ]
    index.add(documents(slice(50, 51)).append_column("tags", pa.array([["x", "y"]])))
    assert column(index, "id", "'x' in tags") == ["001", "050"]


def test_a_new_column_keeps_the_order_of_its_categories(index):
    sizes = pd.Categorical(["small", "large"], ["small", "medium", "large"], ordered=True)
    index.update(pd.DataFrame({"size": sizes}, pd.Index(["001", "002"], name="key")))
    assert column(index, "id", "size > medium") == ["002"]


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "stream", "reader", "polars", "get"])
def test_an_update_reads_any_table(index, tmp_path, form):
    table, path = pa.table({"key": ["007", "010"], "doc": ["01", "02"], "score": [0.5, 1.5]}), tmp_path / f"new.{form}"
    frame = table.to_pandas()
    rows = {
        "csv": lambda: frame.to_csv(path, index=False) or path,
        "jsonl": lambda: frame.to_json(path, orient="records", lines=True) or path,
        "parquet": lambda: frame.to_parquet(path) or path,
        "stream": lambda: iter(table.to_batches(1)),
        "reader": lambda: table.to_reader(1),
        "polars": lambda: pytest.importorskip("polars").from_arrow(table),
        "get": lambda: table.rename_columns({"key": "id"}),
    }[form]()
    assert index.update(rows) == 2
    assert index.get(where="score > 0", columns=["doc", "score"]).to_pydict() == {
        "id": ["007", "010"],
        "doc": ["01", "02"],
        "score": [0.5, 1.5],
    }


def test_an_update_can_choose_its_columns_and_pass_over_ids(index):
    rows = table_of(ROWS[:2], name=["003", "none"], year=[-1, -2], doc=["x", "y"])
    assert index.update(rows, id_column="name", columns="year", missing_ok=True) == 1
    assert index.get("003", columns=["doc", "year"]).to_pylist() == [{"id": "003", "doc": "d0", "year": -1}]
    assert index.update([]) == index.update(iter([])) == index.update(rows[:0], id_column="name", columns="year") == 0


def test_a_document_is_replaced_whole(index):
    before = index.info()["version"]
    assert index.add(documents(slice(10, 13)), replace_by="doc") == 3
    assert column(index, "year", "doc = d1") == [10, 11, 12]
    assert (len(index), index.info()["version"]) == (43, before + 1)


def test_a_null_replaces_nothing_and_row_numbers_go_on(tmp_path):
    index = fastidx.build(table_of(ROWS[:4], doc=["a", None, "a", "b"]), tmp_path, keep="doc")
    index.add(iter(table_of(ROWS[4:6], doc=[None, "a"]).to_batches(1)), replace_by="doc")
    assert column(index, "id") == [1, 3, 4, 5]


def test_rows_that_are_skipped_replace_nothing(index, caplog):
    vectors = np.vstack([ROWS[:1], np.full((1, 8), np.nan, np.float32)])
    with caplog.at_level(logging.WARNING):
        index.add(table_of(vectors, key=["a", "b"], doc=["d0", "d1"], year=[1, 2]), replace_by="doc", on_invalid="skip")
    assert (index.count("doc = d0"), index.count("doc = d1")) == (1, 10) and "skipped 1" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index: index.delete(), "where="),
        (lambda index: index.delete(where=""), "missing"),
        (lambda index: index.delete(where="colour = red"), "no column 'colour'"),
        (lambda index: index.get(), "where="),
        (lambda index: index.get("001", columns="colour"), "no column 'colour'.*'year'"),
        (lambda index: index.update({"id": ["001", "x"], "year": [1, 2]}), "'x' is not in the index.*missing_ok"),
        (lambda index: index.update({"id": ["001", "002", "001"], "year": [1, 2, 3]}), r"'001' more.*rows 0 and 2"),
        (lambda index: index.update({"id": ["001", None], "year": [1, 2]}), "row 1: the id is missing"),
        (lambda index: index.update({"id": [1], "year": [1]}), "strings"),
        (lambda index: index.update({"id": ["001", "002"], "year": ["1", "soon"]}), "row 1: column 'year' has 'soon'"),
        (lambda index: index.update({"id": ["001"]}), "only ids"),
        (lambda index: index.update({"name": ["001"], "year": [1]}), "no column 'key' or 'id'.*id_column"),
        (lambda index: index.update({"id": ["001"], "year": [1]}, columns="yaer"), "no column 'yaer'"),
        (lambda index: index.update({"key": ["001"], "id": ["002"]}), "'id', and update changes no id"),
        (lambda index: index.update(index.get("001")), "'vector'.*columns="),
        (lambda index: index.update([{"id": "001", "year": 1}, {"id": "002"}]), "rows 0 and 1 has 'year'"),
        (lambda index: index.update(iter([{"id": ["001"], "a": [1]}, {"id": ["002"], "b": [1]}])), "batch 1 .* 'b'"),
        (lambda index: index.update(ROWS), "takes a table"),
        (lambda index: index.add(documents(slice(1)), replace_by="colour"), "replace_by.*no column 'colour'"),
        (lambda index: index.add(documents(slice(1)), replace_by=["doc"]), "one kept column"),
        (lambda index: index.add(documents(slice(55, 56)).drop_columns("doc"), replace_by="doc"), "no values for"),
        (lambda index: index.add(table_of(ROWS[:1], key=["020"], doc=["d1"]), replace_by="doc"), "'020'.*already"),
    ],
)
def test_a_refused_change_changes_nothing(index, change, message):
    before = manifest_of(index.path)
    with pytest.raises(fastidx.InputError, match=message):
        change(index)
    assert manifest_of(index.path) == before and not leftovers(index.path)


def test_a_type_is_widened_only_if_the_values_that_stay_fit(index):
    index.update({"id": ["001"], "year": [2**53 + 1]})
    with pytest.raises(fastidx.InputError, match="earlier row has 9007199254740993"):
        index.update({"id": ["002"], "year": [0.5]})
    index.update({"id": ["001"], "year": [0.5]})
    assert column(index, "year")[:3] == [0, 0.5, 2]
