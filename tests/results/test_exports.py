"""Results in the analyst's tools."""

import csv
import datetime
import decimal
import json
import os

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lifecycle import points, table_of

import fastidx

ROWS = points(600)
NAMES = "rows", "codes", "buckets"


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    table = table_of(ROWS, doc=[f"{number:03}" for number in range(600)], label=np.arange(600) % 3)
    family, folder = fastidx.Family("cs-srp", tables=2, hashes=3), tmp_path_factory.mktemp("index")
    index = fastidx.build(table[:400], folder, id_column="doc", keep="label", family=family)
    index.add(table[400:])
    index.delete(table["doc"][:100])
    return index


@pytest.fixture(scope="module")
def files(index, tmp_path_factory):
    folder = index.export(tmp_path_factory.mktemp("export"), vectors=True)
    return [str(folder / f"{name}.parquet") for name in NAMES]


def test_duckdb_joins_the_export(files):
    rows, codes, buckets = files
    query = f"""select count(*), min(size), max(size), min(id) from '{rows}' join '{codes}' using (id)
                join '{buckets}' using ("table", bucket) group by "table", bucket"""
    groups = duckdb.sql(query).fetchall()
    assert all(count == least == most for count, least, most, _ in groups)
    assert sum(group[0] for group in groups) == 1000 and min(group[3] for group in groups) == "100"


def test_polars_joins_the_export(files):
    rows, codes, buckets = map(pl.read_parquet, files)
    counted = rows.join(codes, on="id").group_by("table", "bucket").len().join(buckets, on=["table", "bucket"])
    assert counted["len"].to_list() == counted["size"].to_list() and len(counted) == len(buckets)
    np.testing.assert_array_equal(rows["vector"].to_numpy(), ROWS[100:])


def test_pandas_joins_the_export(files):
    rows, codes, buckets = map(pd.read_parquet, files)
    joined = rows.merge(codes, on="id").merge(buckets, on=["table", "bucket"])
    assert list(joined.columns) == ["id", "label", "vector", "table", "bucket", "size"] and len(joined) == 1000
    assert (joined["id"].astype(int) % 3 == joined["label"]).all()


def test_an_export_is_compressed_and_replaces_nothing(index, files):
    assert {pq.read_metadata(file).row_group(0).column(0).compression for file in files} == {"ZSTD"}
    with pytest.raises(fastidx.InputError, match="already exists"):
        index.export(os.path.dirname(files[0]))


@pytest.mark.parametrize("path", [5, True, b"a.csv", "a\0.csv", ""])
def test_what_is_no_path_is_refused(index, path):
    for call in lambda: index.export(path), lambda: index.search(ROWS, out=path), lambda: fastidx.open(path):
        with pytest.raises(fastidx.InputError, match="must be a path"):
            call()


def test_csv_keeps_text_as_text(tmp_path):
    texts = ["=1+1", "+49 30", "-x", "@home", " =1", "\tx", "'quoted", 'a,"b"\nc', "007", "索引"]
    index = fastidx.build(
        table_of(ROWS[:10], doc=texts, **{"=n": [-1] * 10}), tmp_path / "i", id_column="doc", keep="=n"
    )
    with index.search(ROWS[:10], 1, out=tmp_path / "hits.csv").open(newline="", encoding="utf-8") as file:
        header, *lines = csv.reader(file)
    assert header == ["query", "rank", "id", "distance", "'=n"]
    assert [line[2] for line in lines] == [f"'{text}" for text in texts[:7]] + texts[7:]
    assert {line[4] for line in lines} == {"-1"} and '"007"' in (tmp_path / "hits.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [
        (pa.array([["a", "b"]]), '["a", "b"]', ["a", "b"]),
        (pa.array([{"x": float("nan")}]), '{"x": null}', {"x": None}),
        (pa.array([b"\xff\x00"]), "ff00", "ff00"),
        (pa.array([None]), "", None),
        (pa.array(["de"], pa.string_view()), "de", "de"),
        (pa.array([np.float16(1.5)]), "1.5", 1.5),
        (pa.array([decimal.Decimal("-1.50")]), "-1.50", "-1.50"),
        (pa.array([datetime.date(2024, 1, 2)]), "2024-01-02", "2024-01-02"),
        (pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8())), '[["k", 1]]', [["k", 1]]),
        (pa.array([bytes(16)], pa.uuid()), *["00000000-0000-0000-0000-000000000000"] * 2),
    ],
    ids=lambda value: str(value.type) if isinstance(value, pa.Array) else "",
)
def test_any_kept_column_reaches_every_format(tmp_path, column, cell, value):
    index = fastidx.build(table_of(ROWS[:1], kept=column), tmp_path / "index", column="vector", keep="kept")
    parquet, text, lines = (index.search(ROWS[0], out=tmp_path / f"hits.{end}") for end in ("parquet", "csv", "jsonl"))
    stored = column.cast(pa.float32()) if column.type == pa.float16() else column
    assert str(pq.read_table(parquet)["kept"].to_pylist()) == str(stored.to_pylist())
    assert next(csv.DictReader(text.read_text().splitlines()))["kept"] == cell
    assert json.loads(lines.read_text()) == {"query": 0, "rank": 0, "id": 0, "distance": 0, "kept": value}


def test_csv_without_rows_is_only_a_header(index, tmp_path):
    assert index.pairs(0, out=tmp_path / "pairs.csv").read_bytes() == b"left,right,distance\n"
