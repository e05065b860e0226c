"""Tables with a log, in an object store."""

import pytest
from remote import failure, put
from table_logs import delta_table, spark_output

import fastidx
from fastidx.sources import open_source


def numbers(source):
    return sorted(n for chunk in open_source(source, keep="n").chunks(1 << 20) for n in chunk.kept["n"].to_pylist())


@pytest.mark.parametrize("make", [delta_table, spark_output])
def test_every_way_into_a_table_follows_its_log(bucket, upload, tmp_path, make):
    make(tmp_path / "t")
    url = upload(tmp_path / "t")
    assert numbers(url) == numbers(bucket) == numbers(f"{url}/*/*.parquet") == numbers(f"{url}/**") == [0, 1, 2, 3]
    assert numbers(f"{url}/p=de") == numbers(f"{url}/p=de/*") == [0, 1]
    (dropped,) = (tmp_path / "t" / "p=gone").iterdir()
    with pytest.raises(fastidx.InputError, match="whose log does not list it"):
        numbers(f"{url}/p=gone/{dropped.name}")


@pytest.mark.parametrize(
    ("log", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_other_tables_are_refused(bucket, log, name):
    put(f"{bucket}/t/{log}", b"{}"), put(f"{bucket}/t/data/0.parquet", b"rows")
    for path in "t", "t/data", "t/data/*", "t/data/0.parquet":
        with pytest.raises(fastidx.InputError, match=f"{name} table"):
            numbers(f"{bucket}/{path}")


def test_a_file_is_read_without_the_right_to_list(store, bucket):
    put(f"{bucket}/a/rows.jsonl", b'{"n": 7, "vector": [1, 2]}')
    store.interfere = lambda request, answer: failure(403, "AccessDenied") if "list-type" in request.args else answer()
    assert numbers(f"{bucket}/a/rows.jsonl") == [7]
