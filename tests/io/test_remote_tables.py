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


def test_the_search_for_a_log_is_not_repeated_for_each_file(store, bucket):
    files = [f"{bucket}/a/b/{n}.jsonl" for n in range(6)]
    for n, file in enumerate(files):
        put(file, b'{"n": %d, "vector": [1, 2]}' % n)
    prefixes = []

    def note(request, answer):
        prefixes.append(request.args.get("prefix", ""))
        return answer()

    store.interfere = note
    for source in files, f"{bucket}/a/b/*.jsonl", f"{bucket}/a/b":
        prefixes.clear()
        assert numbers(source) == [*range(6)]
        logs = [prefix for prefix in prefixes if "_delta_log" in prefix]
        assert 0 < len(logs) == len(set(logs)) <= 3


def test_a_folder_is_read_without_the_right_to_list_those_above(store, bucket):
    put(f"{bucket}/team/a/rows.jsonl", b'{"n": 7, "vector": [1, 2]}')

    def guard(request, answer):
        is_denied = "list-type" in request.args and not request.args.get("prefix", "").startswith("team/a/")
        return failure(403, "AccessDenied") if is_denied else answer()

    store.interfere = guard
    assert numbers(f"{bucket}/team/a") == numbers(f"{bucket}/team/a/*.jsonl") == [7]
