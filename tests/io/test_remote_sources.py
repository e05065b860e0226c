"""Sources, queries and results by URL."""

import gzip
import io
from pathlib import Path

import deltalake
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy
from lifecycle import assert_same, points, table_of
from remote import bytes_of, failure, names_in, put

import fastidx
from fastidx.sources import open_source
from fastidx.sources.paths import list_files

ROWS = points(3000, 24)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["train"] = ROWS


WRITERS = {
    "rows.npy": lambda path: np.save(path, ROWS),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(ROWS)),
    "rows.npz": lambda path: np.savez_compressed(path, ROWS),
    "rows.parquet": lambda path: pq.write_table(table_of(ROWS), path, row_group_size=700),
    "rows.arrow": lambda path: pyarrow.feather.write_feather(table_of(ROWS), path, chunksize=700),
    "rows.fvecs": lambda path: np.column_stack([np.full(3000, 24, np.int32).view(np.float32), ROWS]).tofile(path),
    "rows.fbin": lambda path: path.write_bytes(np.array(ROWS.shape, np.uint32).tobytes() + ROWS.tobytes()),
    "rows.safetensors": lambda path: safetensors.numpy.save_file({"rows": ROWS}, path),
    "rows.h5": write_hdf5,
    "rows.csv.gz": lambda path: np.savetxt(path, ROWS, "%.17g", ","),
    "rows.jsonl.gz": lambda path: path.write_bytes(gzip.compress("\n".join(map(str, ROWS.tolist())).encode())),
    "no suffix é%20#": lambda path: pq.write_table(table_of(ROWS), path),
    "delta": lambda path: deltalake.write_deltalake(path, table_of(ROWS)),
}


def rows_of(source, start=0):
    return np.concatenate([chunk.vectors for chunk in open_source(source).chunks(50_000, start)])


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file(upload, tmp_path, name):
    WRITERS[name](tmp_path / name)
    url = upload(tmp_path / name)
    np.testing.assert_array_equal(rows_of(url), ROWS)
    np.testing.assert_array_equal(rows_of(url, 2500), ROWS[2500:])


def test_a_large_file_comes_a_chunk_at_a_time(store, upload, tmp_path):
    np.save(tmp_path / "rows.npy", points(100_000, 32))
    url = upload(tmp_path / "rows.npy")
    store.reset()
    assert sum(map(len, open_source(url).chunks(1 << 20))) == 100_000
    sizes = [exchange.received for exchange in store.exchanges]
    assert max(sizes) <= 1 << 20 and sum(sizes) < 1.02 * (tmp_path / "rows.npy").stat().st_size


def test_folders_and_globs_are_taken_as_on_a_disk(bucket, upload, tmp_path):
    for number, name in enumerate(["lang=de/part-10", "lang=de/part-2", "lang=en/part-1", "_temporary/part-0"]):
        (file := tmp_path / "data" / f"{name}.parquet").parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(table_of(ROWS[100 * number :][:100]), file)
    (tmp_path / "data" / "_SUCCESS").touch()
    upload(tmp_path / "data")
    for pattern in "data", "data/", "data/**/*.parquet", "data/*/part-?.parquet", "d*/lang=d[a-e]", "data/**", "":
        remote, local = (list_files([f"{root}/{pattern}"]) for root in (bucket, tmp_path))
        assert [file.removeprefix(bucket) for file in remote] == [file.removeprefix(str(tmp_path)) for file in local]
    index = fastidx.build(f"{bucket}/data", tmp_path / "index", keep="lang")
    assert index.search(ROWS[[100, 0, 200]], 1).to_arrow().select(["id", "lang"]).to_pydict() == {
        "id": [0, 100, 200],
        "lang": ["de", "de", "en"],
    }


def test_a_folder_whose_name_is_not_ascii_is_listed(bucket):
    names = [f"{bucket}/data/city={city}/rows.parquet" for city in ("Bern", "Zürich")]
    for name in names:
        put(name, b"rows")
    assert list_files([f"{bucket}/data"]) == names


def test_a_listing_of_several_pages(store, bucket, monkeypatch):
    if store.upstream is not None:
        pytest.skip("only moto can be told to give short pages")
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "4")
    for number in range(11):
        np.save(file := io.BytesIO(), ROWS[number : number + 1])
        put(f"{bucket}/parts/{number}.npy", file.getvalue())
    store.reset()
    files = list_files([f"{bucket}/parts"])
    assert sum(exchange.path.count("/") == 1 for exchange in store.exchanges) == 3 + 4  # 4 look for a log above
    np.testing.assert_array_equal(rows_of(files), ROWS[:11])


def test_queries_results_exports_and_dedup(bucket, upload, tmp_path):
    pq.write_table(table_of(np.vstack([ROWS[:500], ROWS[:20]])), tmp_path / "rows.parquet")
    url, index = upload(tmp_path / "rows.parquet"), fastidx.build(ROWS, tmp_path / "index")
    assert_same(hits := index.search(url), index.search(tmp_path / "rows.parquet"))
    assert index.search(url, out=f"{bucket}/out/hits.parquet") == f"{bucket}/out/hits.parquet"
    assert pq.read_table(pa.BufferReader(bytes_of(f"{bucket}/out/hits.parquet"))).equals(hits.to_arrow())
    assert names_in(index.export(f"{bucket}/export")) == {"rows.parquet", "codes.parquet", "buckets.parquet"}
    with pytest.raises(fastidx.InputError, match="already exists"):
        index.export(f"{bucket}/export")
    with pytest.raises(fastidx.InputError, match="is also the input"):
        index.search(url, out=url)
    counts = fastidx.deduplicate(url, f"{bucket}/kept.parquet", radius=1e-6, report=f"{bucket}/dropped.csv")
    assert counts["dropped"] == 20 == bytes_of(f"{bucket}/dropped.csv").count(b"\n") - 1
    np.testing.assert_array_equal(rows_of(f"{bucket}/kept.parquet"), ROWS[:500])


@pytest.mark.parametrize("name", ["rows.npy", "rows.parquet", "rows.csv.gz"])
def test_a_source_that_changes_while_it_is_read(upload, tmp_path, name):
    WRITERS[name](tmp_path / name)
    source = open_source(url := upload(tmp_path / name))
    put(url, (tmp_path / name).read_bytes()[:-1] + b"\0\0")
    with pytest.raises(fastidx.InputError, match=f"{name} changed while it was being read"):
        fastidx.build(source, tmp_path / "index")
    assert not (tmp_path / "index").exists()


def test_a_reply_that_breaks_off_is_asked_for_again(store, upload, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    url, broken = upload(tmp_path / "rows.npy"), []

    def break_off(request, answer):
        response = answer()
        if request.method == "GET" and len(response.data) > 40_000 and len(broken) < 2:
            broken.append(request)
            response.response = [response.data[:100]]
            response.headers["Connection"] = "close"
        return response

    store.interfere = break_off
    np.testing.assert_array_equal(rows_of(url), ROWS)
    assert len(broken) == 2


def test_a_store_that_stays_down(store, bucket, tmp_path):
    store.interfere = lambda request, answer: failure(503, "SlowDown")
    with pytest.raises(fastidx.StorageError, match=r"rows.npy: the store answered 503.*try again later"):
        fastidx.build(f"{bucket}/rows.npy", tmp_path / "index", storage_options={"max_retries": 1})


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("s3://no-such-bucket/rows.npy", "the bucket s3://no-such-bucket does not exist"),
        ("{}/rows.npy", "rows.npy does not exist"),
        ("{}/*.npy", "matches no data files"),
        ("{}/a//b.npy", "has an empty or unusable part"),
        (Path("s3://bucket/rows.npy"), "give the URL as a string"),
        ("ftp://127.0.0.1/rows.npy", "download it first"),
    ],
)
def test_what_is_not_there(bucket, tmp_path, url, message):
    with pytest.raises(fastidx.InputError, match=message):
        fastidx.build(url.format(bucket) if isinstance(url, str) else url, tmp_path / "index")


def test_a_missing_bucket_is_refused_before_a_search(store, tmp_path):
    with pytest.raises(fastidx.InputError, match="s3://no-such-bucket does not exist"):
        fastidx.build(ROWS[:9], tmp_path / "index").search(ROWS, out="s3://no-such-bucket/hits.csv")
