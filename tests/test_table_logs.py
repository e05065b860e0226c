"""No path into a table that has a log gives a row that the log has dropped."""

import datetime as dt
import decimal
import json
import os
import shutil
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from table_logs import delta_table, rows_of, spark_output

import fastidx
from fastidx.sources import open_source


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kept(source, *names):
    opened = open_source(source, keep=["n", *names])
    return pa.Table.from_batches([chunk.kept for chunk in opened.chunks(1 << 20)]).sort_by("n")


def numbers(source):
    return kept(source)["n"].to_pylist()


def commit(folder, version, **action):
    Path(folder, "_delta_log", f"{version:020}.json").write_text(json.dumps(action))


@pytest.mark.parametrize("make", [delta_table, spark_output])
def test_every_way_into_a_table_follows_its_log(make, monkeypatch):
    make(Path("lake/t"))
    for path in "lake", "lake/t", "lake/t/", "lake/t/*", "lake/t/**", "lake/**/*.parquet", "l*/t/*/*", "lake/t/p=de/..":
        assert numbers(path) == [0, 1, 2, 3], path
    os.symlink(Path("lake/t/p=de").absolute(), "link")
    for path in "lake/t/p=de", "lake/t/p=de/*.parquet", "link", "link/*", Path("lake/t/p=de").absolute():
        assert numbers(path) == [0, 1], path
    found = []
    for file in sorted(Path("lake/t").glob("p=*/*.parquet")):
        os.symlink(file.absolute(), file.name + ".link.parquet")
        for path in file, file.name + ".link.parquet":
            if pq.read_table(file, partitioning=None)["n"][0].as_py() < 4:
                found += numbers(path)
            else:
                with pytest.raises(fastidx.InputError, match=r"whose log does not list it.*give the table's folder"):
                    numbers(path)
        os.unlink(file.name + ".link.parquet")
    assert sorted(found) == [0, 0, 1, 1, 2, 2, 3, 3]
    with pytest.raises(fastidx.InputError, match="holds no data files"):
        numbers("lake/t/p=gone")
    Path("lake/t/notes.jsonl").write_text('{"n": 7, "vector": [1, 2]}')
    assert numbers("lake/t/notes.jsonl") == [7]
    monkeypatch.chdir("lake/t/p=de")
    assert numbers(".") == numbers("*.parquet") == [0, 1]


@pytest.mark.parametrize("checkpointed", [False, True])
def test_the_log_gives_the_values_and_types_of_partitions(checkpointed):
    columns = {
        "version": pa.array(["1.1", "1.10", None], pa.large_string()),
        "name": pa.array(["a/b=c", "50% off", "ü"], pa.large_string()),
        "small": pa.array([1, None, -3], pa.int16()),
        "day": pa.array([dt.date(2024, 1, day) for day in (1, 2, 3)]),
        "time": pa.array([0, 1, 10**12], pa.timestamp("us", "UTC")),
        "flag": pa.array([True, False, None]),
        "price": pa.array([decimal.Decimal("1.10")] * 3, pa.decimal128(5, 2)),
    }
    deltalake.write_deltalake("t", rows_of([0, 1, 2], **columns), partition_by=list(columns))
    if checkpointed:
        deltalake.DeltaTable("t").create_checkpoint()
        os.unlink(f"t/_delta_log/{0:020}.json")
    assert kept("t", *columns).drop_columns("n").equals(pa.table(columns))
    assert kept("t/version=1.10", "version")["version"].to_pylist() == ["1.10"]


def test_a_delta_table_that_needs_a_later_reader_is_refused():
    delta_table(Path("t"))
    known = ["timestampNtz", "deletionVectors", "typeWidening-preview"]
    commit("t", 2, protocol={"minReaderVersion": 3, "readerFeatures": [*known, "future"]})
    for path in "t", "t/p=de", "t/*/*.parquet":
        with pytest.raises(fastidx.InputError, match="needs a reader that knows 'future':"):
            numbers(path)
    commit("t", 3, protocol={"minReaderVersion": 3, "readerFeatures": known})
    assert numbers("t") == [0, 1, 2, 3]
    commit("t", 4, protocol={"minReaderVersion": 4})
    with pytest.raises(fastidx.InputError, match="a reader of version 4"):
        numbers("t")


def test_the_protocol_in_a_checkpoint_counts_too():
    delta_table(Path("t"))
    deltalake.DeltaTable("t").create_checkpoint()
    (file,) = Path("t/_delta_log").glob("*.checkpoint.parquet")
    table = pq.read_table(file)
    later = pa.array([own and own | {"minReaderVersion": 9} for own in table["protocol"].to_pylist()])
    pq.write_table(table.drop_columns("protocol").append_column("protocol", later), file)
    with pytest.raises(fastidx.InputError, match="a reader of version 9"):
        numbers("t")


def test_the_log_of_a_stream_is_replayed_from_its_last_compaction():
    spark_output(Path("t"))
    log = Path("t/_spark_metadata")
    (log / "1.compact").write_text((log / "0").read_text() + "\n" + (log / "1").read_text().removeprefix("v1\n"))
    (log / "0").unlink(), (log / "1").unlink()
    shutil.move("t", "moved")
    assert kept("moved", "p").to_pydict() == {"n": [0, 1, 2, 3], "p": ["de", "de", "e n", "e n"]}
    Path("moved/_spark_metadata/3").write_text("v1")
    with pytest.raises(fastidx.InputError, match="batch 2 of its log is missing"):
        numbers("moved")


def test_an_iceberg_table_is_refused_with_a_remedy_that_works(tmp_path):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("lake", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("lake")
    table = catalog.create_table("lake.t", rows_of([0]).schema)
    table.append(rows_of(range(6)))
    table.delete("n > 3")
    files = list(Path("lake/t/data").iterdir())
    for path in "lake", "lake/t", "lake/t/data", "lake/t/**/*.parquet", files, files[0]:
        with pytest.raises(fastidx.InputError, match=r"Iceberg table.*table.scan\(\).to_arrow_batch_reader\(\)"):
            numbers(path)
    assert numbers(table.scan().to_arrow_batch_reader()) == [0, 1, 2, 3]


def test_a_hudi_table_is_refused_at_any_depth():
    os.makedirs("t/.hoodie"), os.makedirs("t/2024/01")
    Path("t/.hoodie/hoodie.properties").write_text("hoodie.table.name=t")
    pq.write_table(rows_of([0]), "t/2024/01/a_0-1-1_20240101000000.parquet")
    for path in "t", "t/2024", "t/*/*/*.parquet", "t/2024/01/a_0-1-1_20240101000000.parquet":
        with pytest.raises(fastidx.InputError, match=r"Hudi table.*outside that folder"):
            numbers(path)


def test_a_folder_called_metadata_makes_no_table():
    os.makedirs("t/metadata"), os.makedirs("t/data")
    Path("t/metadata/run.metadata.json").write_text("{}")
    pq.write_table(rows_of([0]), "t/data/0.parquet")
    assert numbers("t/data") == [0]


@pytest.mark.parametrize("name", ["0", "2024", "face"])
def test_notes_on_a_shard_make_no_iceberg_table(name):
    os.makedirs("t/metadata")
    Path(f"t/metadata/{name}.metadata.json").write_text("{}")
    pq.write_table(pa.table({"n": [7], "vector": [[1.0, 2.0]]}), "t/0.parquet")
    assert numbers("t/0.parquet") == [7]
