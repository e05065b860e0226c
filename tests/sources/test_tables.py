import pickle
import uuid

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading import ROWS, assert_rows, drain, read, refusal, write

from fastidx.sources import open_source
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.sparse import SparseRows
from fastidx.vectors.tt import TTTensors

IDS = [2**63 - 1 - row for row in range(40)]
WIDE = {f"x{place}": ROWS[:, place] for place in range(6)}
LAYOUTS = {
    "list": {"v": pa.array(list(ROWS))},
    "large_list": {"v": pa.array(list(ROWS), pa.large_list(pa.float32()))},
    "fixed_size_list": {"v": pa.array(list(ROWS), pa.list_(pa.float32(), 6))},
    "nested": {"v": pa.array(ROWS.reshape(40, 2, 3).tolist())},
    "tensor": {"v": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS.reshape(40, 2, 3))},
    "text": {"v": [str(row) for row in ROWS.tolist()]},
    "wide": WIDE,
}
TABLE = pa.table({"id": IDS, **LAYOUTS["list"]})


def as_parquet(table, folder):
    pq.write_table(table, folder / "a.parquet", row_group_size=11)
    return folder / "a.parquet"


def as_ipc(table, folder, compression=None, new=pa.ipc.new_file):
    with new(folder / "a.arrow", table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, 11)
    return folder / "a.arrow"


CONTAINERS = {
    "table": lambda table, _: table,
    "chunked": lambda table, _: pa.concat_tables([table[:5], table[:0], table[5:]]),
    "reader": lambda table, _: table.to_reader(7),
    "parquet": as_parquet,
    "arrow": as_ipc,
    "compressed": lambda table, folder: as_ipc(table, folder, "zstd"),
    "stream": lambda table, folder: as_ipc(table, folder, new=pa.ipc.new_stream),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_ids_stay_with_their_vectors(tmp_path, layout, container):
    tags = ["a", "b", None, "c"] * 10
    table = pa.table({"id": IDS, **LAYOUTS[layout], "tag": pa.array(tags).dictionary_encode(), "note": ["x"] * 40})
    result = assert_rows(CONTAINERS[container](table[3:], tmp_path), ROWS[3:], id_column="id", keep=["tag"])
    assert (result.ids, [row["tag"] for row in result.kept]) == (IDS[3:], tags[3:])
    assert result.source.kept_schema == pa.schema({"tag": pa.string()})
    assert result.source.columns == {"vector": list(WIDE) if layout == "wide" else "v", "id": "id", "ignored": ["note"]}


def test_plain_arrow_files_are_used_in_place(tmp_path):
    assert all(chunk.location for chunk in assert_rows(as_ipc(TABLE, tmp_path)).chunks)
    assert not any(chunk.location for chunk in assert_rows(as_ipc(TABLE, tmp_path, "lz4")).chunks)


def test_a_permuted_tensor_is_read_in_its_logical_order():
    tensors = ROWS.reshape(10, 2, 3, 4)
    kind = pa.fixed_shape_tensor(pa.float32(), (2, 3, 4), permutation=(2, 0, 1))
    column = pa.ExtensionArray.from_storage(kind, pa.FixedSizeListArray.from_arrays(tensors.ravel(), 24))
    assert assert_rows(column, tensors.transpose(0, 3, 1, 2)).source.shape == (4, 2, 3)


def test_one_large_row_group_is_streamed(tmp_path):
    values = np.random.default_rng(0).random(1 << 23, np.float32)
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(values, 128)})
    pq.write_table(table, tmp_path / "a.parquet", use_dictionary=False, compression="none")
    before = pa.total_allocated_bytes()
    used = [pa.total_allocated_bytes() - before for _ in open_source(tmp_path / "a.parquet").chunks(1 << 19)]
    assert len(used) == 64 and max(used) < values.nbytes / 4


def test_long_kept_text_makes_chunks_shorter(tmp_path):
    table = pa.table({"v": [[1.0]] * 100, "text": [f"{row:10000}" for row in range(100)]})
    chunks = open_source(as_parquet(table, tmp_path), keep="text").chunks(10_000)
    assert max(map(len, chunks)) <= 4


def test_frames():
    frame = pd.DataFrame({"id": IDS, "v": list(ROWS), "odd": [1, "a"] * 20})
    for source in frame, frame.set_index("id"), pl.from_arrow(TABLE), duckdb.from_arrow(TABLE), TABLE.to_pylist():
        assert assert_rows(source, id_column="id").ids == IDS
    assert assert_rows({"id": IDS, "v": ROWS}, id_column="id").ids == IDS
    for source in frame["v"], pd.DataFrame(ROWS), pd.DataFrame(ROWS, IDS), pl.DataFrame(ROWS), TABLE["v"]:
        assert_rows(source)
    assert_rows([{"v": row} for row in ROWS])
    assert_rows({"v": row} for row in ROWS.tolist())
    assert_rows(pd.DataFrame(ROWS, pd.Index(IDS, name="serial")))
    assert_rows(pd.DataFrame(ROWS).iloc[0], ROWS[:1], shape=(6,))
    assert read(ROWS, ids=frame["id"]).ids == IDS
    assert read(pl.DataFrame({"v": ROWS, "tag": ["a"] * 40}), keep="tag").kept[0] == {"tag": "a"}


def test_bad_rows_are_named_and_keep_their_place(tmp_path):
    rows = [[], [1.0] * 16, [1.0] * 32, None, [None] * 16, [2.0] * 16, [3.0] * 16]
    path = as_parquet(pa.table({"v": rows, "id": [0, 1, 2, 3, 4, None, 6]}), tmp_path)
    result = read(path, id_column="id")
    assert result.vectors[:, 0].tolist() == [0, 1, 0, 0, 0, 0, 3]
    assert result.faults == {
        f"{path}, row 0": "the vector has 0 values, not 16",
        f"{path}, row 2": "the vector has 32 values, not 16",
        f"{path}, row 3": "the vector is missing",
        f"{path}, row 4": "a value is null",
        f"{path}, row 5": "the id is missing",
    }
    assert read(pa.table({"a": [1.5, None], "b": [1.5, 2.5]})).faults == {"the table, row 1": "column 'a' is null"}
    assert len(read(pa.table({"v": [None] * 100 + [[1.0]]})).faults) == 100


@pytest.mark.parametrize(
    "extra", [{"id": IDS}, {"label": [0.0] * 40}, {"doc_id": IDS}, {"price": ROWS[:, 0]}, {"userId": IDS}]
)
def test_an_id_or_label_never_becomes_a_dimension(extra):
    table, (name,) = pa.table({**extra, **WIDE}), extra
    assert repr(name) in refusal(table) and "--keep" in refusal(table)
    for remedy in {"keep": [name]}, {"column": list(WIDE)}, {"column": "x0:x5"}, {"shape": (6,)}:
        assert_rows(table, **remedy)


def test_choosing_columns():
    assert "'serial'" in refusal(pa.table({"serial": IDS, "lat": ROWS[:, 0], "lon": ROWS[:, 1]}))
    two = pa.table({"a": list(ROWS), "b": list(-ROWS), "text": ["x"] * 40})
    assert "--column" in refusal(two)
    assert_rows(two, -ROWS, column="b")
    assert "no column 'c'" in refusal(two, column="c")
    assert "'text' does not hold" in refusal(two, column="text")
    assert "ids must be" in refusal(two, column="a", id_column="b")
    assert "more than one" in refusal(pa.table([list(ROWS), IDS, IDS], ["v", "id", "id"]), id_column="id")
    keys = [uuid.UUID(int=row) for row in range(40)]
    table = pa.table({"v": list(ROWS), "id": pa.array([key.bytes for key in keys], pa.uuid())})
    assert read(table, id_column="id").ids == list(map(str, keys))


@pytest.mark.parametrize(
    "rows",
    [
        SparseRows.from_dense(np.where(ROWS > 0, ROWS, 0)),
        CPTensors([ROWS.reshape(40, 3, 2), ROWS.reshape(40, 3, 2)]),
        TTTensors([ROWS.reshape(40, 1, 3, 2), ROWS.reshape(40, 2, 3, 1)]),
    ],
    ids=lambda rows: rows.form,
)
def test_sparse_and_factored_columns(tmp_path, rows):
    column = rows.to_arrow()
    for source in rows, pa.table({"v": column}), as_parquet(pa.table({"v": column}), tmp_path):
        opened = assert_rows(source, rows.to_dense()).source
        assert (opened.form, opened.shape) == (rows.form, rows.shape[1:])
    assert read(pa.table({"v": column.take([None, 1])})).faults == {"the table, row 0": "the vector is missing"}


@pytest.fixture
def parts(tmp_path):
    for number, first in zip([1, 2, 10, 11], range(0, 40, 10), strict=True):
        pq.write_table(TABLE[first : first + 10], tmp_path / f"part-{number}.parquet")
    pq.write_table(TABLE[:0], tmp_path / "part-0.parquet")
    for name in "_SUCCESS", "part-3.parquet":
        write(tmp_path / name, "")
    for name in ".part-1.parquet.crc", "_temporary/part-1.parquet", "README.md":
        write(tmp_path / name, "junk")
    pq.write_table(TABLE, tmp_path / "part-1.parquet.bak")
    return tmp_path


def test_folders_and_globs_are_read_in_natural_order(parts):
    for source in parts, parts / "*.parquet", f"{parts}/**/*.parquet", [parts / "part-?.parquet", parts / "part-1?.*"]:
        result = assert_rows(source, id_column="id")
        assert (result.ids, result.source.rows) == (IDS, 40)
    assert result.chunks[-1].describe(len(result.chunks[-1]) - 1) == f"{parts}/part-11.parquet, row 9"
    assert open_source(parts.glob("part-1?.*")).rows == 20


def test_a_pickled_source_reads_any_range(parts):
    pickled = pickle.dumps(open_source(parts, id_column="id"))
    assert len(pickled) < 4000
    for start, stop in (0, 0), (5, 25), (10, 20), (39, None), (40, None), (35, 99), (99, None):
        assert drain(pickle.loads(pickled), start=start, stop=stop).ids == IDS[start:stop]


def test_parts_may_differ_in_type_and_column_order(tmp_path):
    pq.write_table(pa.table({"id": [7], "a": np.float32([1]), "b": np.float32([2]), "k": [None]}), tmp_path / "1.pq")
    pq.write_table(pa.table({"b": [0.4], "a": [0.3], "id": ["007"], "k": [5]}), tmp_path / "2.pq")
    result = assert_rows(tmp_path, [[1, 2], [0.3, 0.4]], id_column="id", keep="k")
    assert (result.ids, result.kept) == (["7", "007"], [{"k": None}, {"k": 5}])


def test_paths_that_cannot_be_used(parts):
    assert "does not exist" in refusal(parts / "missing.npy")
    assert "matches no" in refusal(parts / "*.npy")
    pq.write_table(pa.table({"v": [[1.0]]}), parts / "part-12.parquet")
    assert "part-12.parquet has dimension 1" in refusal(parts)
    write(parts / "part-12.parquet", "")
    write(parts / "part-13.parquet.gz", "packed")
    assert "known format" in refusal(parts)
    np.save(parts / "a.npy", ROWS)
    assert "several formats" in refusal(parts)


def test_hive_partition_keys_can_be_kept(tmp_path):
    table = TABLE.append_column("year", [[2020] * 20 + [2021] * 20])
    table = table.append_column("lang", [(["a/b"] * 10 + [None] * 10) * 2])
    pq.write_to_dataset(table, tmp_path, partition_cols=["year", "lang"])
    result = read(tmp_path, id_column="id", keep=["lang", "year"])
    assert dict(zip(result.ids, result.kept, strict=True)) == {
        row.pop("id"): row for row in table.drop_columns("v").to_pylist()
    }
