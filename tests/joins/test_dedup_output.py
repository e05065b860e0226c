"""What `deduplicate` writes is what it read, less the dropped rows."""

import json

import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from reading import write

import fastidx

ROWS = np.eye(3)[[0, 0, 1, 2]].tolist()  # row 1 is dropped
INDEXES = {
    "named range": pd.RangeIndex(4, name="row"),
    "stepped range": pd.RangeIndex(10, 50, 10),
    "labels": pd.Index(list("abcd"), name="key"),
    "unnamed": pd.Index([5, 3, 8, 1]),
    "levels": pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["x", "y"]),
}


def frame(index=None):
    columns = {
        "count": pd.array([1, 2, None, 2**60 + 1], "Int64"),
        "size": pd.Categorical(list("SLSM"), list("SML"), ordered=True),
        "embedding": ROWS,
    }
    return pd.DataFrame(columns, index)


def cleaned(source, folder, **options):
    fastidx.deduplicate(source, folder / "out.parquet", radius=0.01, **options)
    return folder / "out.parquet"


def assert_frame(path, expected):
    pd.testing.assert_frame_equal(pd.read_parquet(path).drop(columns="embedding"), expected.drop(columns="embedding"))


def test_text_keeps_its_spelling_and_numbers_their_type(tmp_path):
    columns = {
        "arxiv": ["2301.10000", "2301.10001", "2301.10002", "2301.10003"],
        "version": ["1.1", "1.2", "1.10", "2"],
        "code": ["12e3", "1234", "1235", "1236"],
        "long": ["0.12345678901234567890123"] * 4,
        "score": [0.5, 1.0, 1e-7, 0.1 + 0.2],
        "count": [1, 2, 3, 4],
        "flag": [True, False, True, False],
        "embedding": [*map(json.dumps, ROWS)],
    }
    file = write(tmp_path / "a.csv", pd.DataFrame(columns).to_csv(index=False))
    assert pq.read_table(cleaned(file, tmp_path)).to_pydict() == {n: [v[0], *v[2:]] for n, v in columns.items()}


def test_dimensions_stay_numbers_and_parts_agree(tmp_path):
    write(tmp_path / "1.csv", "version,x0,x1\n1.1,1.000,0.000\n")
    write(tmp_path / "2.csv", "version,x0,x1\n1.10,0.000,1.500\n")
    expected = {"version": ["1.1", "1.10"], "x0": [1, 0], "x1": [0, 1.5]}
    assert pq.read_table(cleaned(tmp_path / "*.csv", tmp_path, column="x0:x1")).to_pydict() == expected


def test_bits_that_look_like_a_number_stay_text(tmp_path):
    file = write(tmp_path / "a.csv", "bits\n11110000\n11110000\n10001111\n")
    assert pq.read_table(cleaned(file, tmp_path, metric="hamming"))["bits"].to_pylist() == ["11110000", "10001111"]


@pytest.mark.parametrize("index", INDEXES)
def test_pandas_gets_its_index_and_types_back(tmp_path, index):
    (given := frame(INDEXES[index])).to_parquet(tmp_path / "a.parquet")
    assert_frame(cleaned(tmp_path / "a.parquet", tmp_path), given.iloc[[0, 2, 3]])


def test_row_numbers_are_no_column(tmp_path):
    frame().to_parquet(tmp_path / "a.parquet")
    for source in tmp_path / "a.parquet", frame():
        assert_frame(cleaned(source, tmp_path), frame().iloc[[0, 2, 3]].reset_index(drop=True))
    assert_frame(cleaned(frame(INDEXES["labels"]), tmp_path), frame(INDEXES["labels"]).iloc[[0, 2, 3]])


def test_a_named_range_runs_across_files(tmp_path):
    given = frame(INDEXES["named range"])
    for number in range(2):
        given[2 * number : 2 * number + 2].to_parquet(tmp_path / f"part-{number}.parquet")
    assert_frame(cleaned(tmp_path / "part-*", tmp_path), given.iloc[[0, 2, 3]])


def test_pandas_can_read_a_column_that_has_grown(tmp_path):
    frame()[:2].to_parquet(tmp_path / "part-0.parquet")
    frame()[2:].assign(count=0.5).to_parquet(tmp_path / "part-1.parquet")
    assert pd.read_parquet(cleaned(tmp_path / "part-*", tmp_path))["count"].tolist() == [1, 0.5, 0.5]


def test_the_schema_comes_back_whole(tmp_path):
    fields = [
        pa.field("mass", pa.int8(), False, {"unit": "kg"}),
        pa.field("v", pa.list_(pa.field("element", pa.float32()))),
    ]
    table = pa.table([[1, 2, 3, 4], ROWS], pa.schema(fields, {"origin": "survey"}))
    pyarrow.feather.write_feather(table, tmp_path / "a.arrow")
    for source in table, tmp_path / "a.arrow":
        assert pq.read_schema(cleaned(source, tmp_path)).equals(table.schema, check_metadata=True)
    assert pq.read_schema(cleaned(table.to_reader(), tmp_path)).metadata == {b"origin": b"survey"}


def test_hugging_face_gets_its_classes_back(tmp_path):
    data = datasets.Dataset.from_dict({"label": [0, 1, 1, 0], "embedding": ROWS})
    data = data.cast_column("label", datasets.ClassLabel(names=["ham", "spam"]))
    data.save_to_disk(tmp_path / "saved")
    for source in data, tmp_path / "saved":
        assert datasets.Features.from_arrow_schema(pq.read_schema(cleaned(source, tmp_path))) == data.features


def test_a_stream_whose_columns_grow_loses_nothing(tmp_path):
    batches = [{"v": ROWS[0], "m": {"a": 1}, "n": None}, {"v": ROWS[2], "m": {"b": "x"}, "n": 3, "late": True}]
    assert pq.read_table(cleaned(iter(batches), tmp_path)).drop_columns("v").to_pydict() == {
        "m": [{"a": 1, "b": None}, {"a": None, "b": "x"}],
        "n": [None, 3],
        "late": [None, True],
    }


@pytest.mark.parametrize(
    "labels",
    [pd.Index(list("wxyz")), pd.date_range("2024-01-01", periods=4), pd.MultiIndex.from_product([["a", "b"], [1, 2]])],
    ids=["words", "days", "levels"],
)
def test_a_frame_keeps_labels_that_have_no_name(tmp_path, labels):
    for given in frame(labels), pd.DataFrame(ROWS, labels).add_prefix("x"):
        assert pd.read_parquet(cleaned(given, tmp_path)).index.tolist() == labels[[0, 2, 3]].tolist()
