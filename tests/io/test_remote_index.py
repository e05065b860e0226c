"""Indexes in an object store answer as local ones do, and fetch little."""

import io
import json
import logging
import os
import pickle
import time
import traceback

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from distributed import Client, LocalCluster
from lifecycle import ROOT, Fork, assert_same, points, python, table_of
from naive_hashing import random_factors
from released.record import HERE
from remote import bytes_of, failure, leftovers, names_in, put

import fastidx
from fastidx.store.cache import staging_folder
from tools.object_store import KEY, SECRET

ROWS, QUERIES = np.split(naive.clustered(30_300, 128, clusters=200)[0], [30_000])
NUMBERS = np.arange(len(ROWS))
TABLE = table_of(
    ROWS,
    name=[f"row {number}" for number in NUMBERS],
    shop=pa.array(NUMBERS % 7, mask=NUMBERS % 50 == 0),
    about=[{"tags": ["x" * (number % 40)] * (number % 3), "new": number % 2 == 0} for number in NUMBERS.tolist()],
)
COLUMNS = {"id_column": "name", "keep": ["shop", "about"]}


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return fastidx.build(TABLE, tmp_path_factory.mktemp("local") / "index", **COLUMNS)


def test_values_tags_and_indexes_as_sources_work_in_a_store(bucket, local, tmp_path, monkeypatch):
    monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0")
    url, some = fastidx.build(local, f"{bucket}/index").path, ["row 3", "row 29999", "row 50"]
    put(f"{bucket}/new.csv", b"name,shop\nrow 3,99\nrow 29999,99\n")
    fastidx.open(url).tag("built")
    assert fastidx.open(url).update(f"{bucket}/new.csv") == 2
    fastidx.open(url).update({"id": ["row 3"], "about": [{"tags": ["y"]}]})
    assert fastidx.open(url).get(some)["about"].to_pylist() == [
        {"tags": ["y"], "new": None},
        *local.get(some[1:])["about"].to_pylist(),
    ]
    assert fastidx.open(url).delete(where="shop < 99") == len(local) - local.count("shop is null") - 2
    assert fastidx.build(str(url), tmp_path / "copy").get(some)["shop"].to_pylist() == [99, 99, None]
    (index := fastidx.open(url)).compact()
    assert pickle.loads(pickle.dumps(fastidx.open(url, tag="built"))).get(some).equals(local.get(some))
    index.restore("built")
    index.untag("built")
    assert fastidx.open(url).get(some).equals(local.get(some)) and not leftovers(url)


def test_a_graph_is_kept_up_in_a_store_and_walked_only_in_a_local_copy(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr("fastidx.graph.choice._SURELY_CHEAPER", np.inf)
    built = fastidx.build(ROWS, f"{bucket}/index", graph=True)
    assert built.search(QUERIES[0]).stats["method"] == "buckets"
    (index := fastidx.open(built.path)).delete(NUMBERS[::4])  # which calibrates again
    assert index.search(QUERIES[0]).stats["method"] == "buckets" and index.info()["graph"] == len(index)
    for name in names_in(built.path):
        (tmp_path / name).write_bytes(bytes_of(built.path / name))
    assert fastidx.open(tmp_path).search(QUERIES[0]).stats["method"] == "graph"


def test_it_answers_as_the_same_index_on_a_disk(bucket, local):
    built = fastidx.build(TABLE, f"{bucket}/index", **COLUMNS)
    assert built.path == f"{bucket}/index" and not leftovers(built.path)
    calls = [
        lambda index: index.search(QUERIES[:3]).to_arrow(),
        lambda index: index.search(QUERIES, memory="4MB").to_arrow(),
        lambda index: index.search(QUERIES[:20], where="shop = 3").to_arrow(),
        lambda index: index.search(QUERIES[:20], exact=True).to_arrow(),
        lambda index: index.search(TABLE[:50], different="shop").to_arrow(),
        lambda index: index.get(["row 5", "row 29999"]),
        lambda index: index.pairs(0.9),
        lambda index: index.info()["buckets"],
    ]
    for call in calls:
        assert call(fastidx.open(built.path)) == call(local) == call(built)
    built.verify()


@pytest.mark.parametrize("form", ["sparse", "bits", "cp", "tables"])
def test_other_forms_through_their_changes(bucket, tmp_path, form):
    rows, options = {
        "sparse": (scipy.sparse.csr_array(ROWS[:9000] * (ROWS[:9000] > 0.25)), {"metric": "cosine"}),
        "bits": (np.packbits(ROWS > 0, axis=1), {"metric": "hamming"}),
        "cp": (fastidx.CPTensors(random_factors(np.random.default_rng(0), 4000, (9, 8), 2)), {}),
        "tables": (ROWS[:9000], {"family": fastidx.Family("srp", tables=2)}),
    }[form]
    answers = []
    for folder in f"{bucket}/index", tmp_path / "index":
        fastidx.build(rows, folder, **options)
        fastidx.open(folder).add(rows[:1500])
        fastidx.open(folder).delete(range(20))
        answers.append(fastidx.open(folder).search(rows[:50]))
        fastidx.open(folder).compact()
        answers.append(fastidx.open(folder).search(rows[:50]))
    assert_same(answers[0], answers[2])
    assert_same(answers[1], answers[3])


def test_a_few_queries_fetch_a_small_part_and_only_once(store, upload, local):
    url = upload(local.path)
    store.reset()
    index = fastidx.open(url)
    assert_same(index.search(QUERIES[:3]), local.search(QUERIES[:3]))
    assert sum(exchange.received for exchange in store.exchanges) < 0.2 * local.info()["bytes"]
    store.reset()
    index.search(QUERIES[:3])
    assert not store.exchanges


def test_the_cache_keeps_to_its_size(upload, local, monkeypatch):
    def cached_bytes():
        return sum(file.stat().st_blocks * 512 for file in staging_folder(index.path).glob("*.000001*"))

    monkeypatch.setenv("FASTIDX_CACHE_SIZE", "3MB")
    index = fastidx.open(upload(local.path))
    earlier = cached_bytes()
    for first in range(0, 60, 2):
        assert (
            index.search(QUERIES[first : first + 2]).to_arrow() == local.search(QUERIES[first : first + 2]).to_arrow()
        )
        assert cached_bytes() - earlier < 4 << 20
    assert_same(index.search(QUERIES, threads=4), local.search(QUERIES))


def test_damage_is_found_in_what_is_fetched(upload, local):
    url = upload(local.path)
    (name,) = (name for name in names_in(url) if name.endswith(".vectors.arrow"))
    damaged = bytearray(bytes_of(f"{url}/{name}"))
    damaged[damaged.index(ROWS[777].tobytes())] ^= 1
    put(f"{url}/{name}", bytes(damaged))
    index = fastidx.open(url)
    assert index.get(["row 20000"]).num_rows == 1
    for call in lambda: index.search(ROWS[777]), index.verify:
        with pytest.raises(fastidx.CorruptIndexError, match=f"{name} fails its checksum"):
            call()


def test_an_index_of_format_1_is_read_and_changed(upload, monkeypatch):
    url, queries = upload(HERE / "format-1" / "dense"), HERE / "format-1" / "dense.queries.parquet"
    expected, index = fastidx.open(HERE / "format-1" / "dense").search(queries, exact=True), fastidx.open(url)
    assert_same(index.search(queries, exact=True), expected)
    index.compact()
    assert_same(fastidx.open(url).search(queries, exact=True), expected)


def test_credentials_are_written_nowhere(store, bucket, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "fastidx")
    np.save(file := io.BytesIO(), ROWS[:100])
    put(f"{bucket}/rows.npy", file.getvalue())
    with monkeypatch.context() as patch:
        for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
            patch.delenv(name)
        with pytest.raises(fastidx.StorageError, match="there are no credentials"):
            fastidx.open(f"{bucket}/index")
        index = fastidx.build(f"{bucket}/rows.npy", f"{bucket}/index", storage_options=store.options)
        hits = index.search(f"{bucket}/rows.npy")
        index.add(f"{bucket}/rows.npy")
    texts = [
        pickle.dumps((index, hits, index.path)),
        *(bytes_of(f"{index.path}/{name}") for name in names_in(index.path)),
    ]
    assert len(pickle.loads(texts[0])[0]) == 200
    told = [repr(index), json.dumps(index.info()), caplog.text]
    store.interfere = lambda request, answer: failure(
        403, "InvalidAccessKeyId", f"<AWSAccessKeyId>{KEY}</AWSAccessKeyId>"
    )
    for url, options, message in [
        (index.path[:], store.options, "access is denied .403 InvalidAccessKeyId"),
        (index.path[:], store.options | {"secert": SECRET}, "there is no option 'secert'"),
        (f"s3://{KEY}:{SECRET}@bucket/index", store.options, "give any credentials in storage_options"),
        (f"{bucket}/index?X-Amz-Signature={SECRET}", store.options, "give any credentials in storage_options"),
    ]:
        with pytest.raises(fastidx.FastidxError, match=message) as caught:
            fastidx.open(url, storage_options=options)
        told += traceback.format_exception(caught.value)
    everything = b"".join(texts) + "".join(told).encode()
    assert KEY.encode() not in everything and SECRET.encode() not in everything


def test_a_forked_child_is_refused_and_does_not_hang(bucket):
    index = fastidx.build(points(50), f"{bucket}/index")

    def work():
        with pytest.raises(fastidx.UnavailableError, match="spawn"):
            fastidx.open(index.path)

    Fork(work).result()
    assert len(index.search(points(1))) == 1


def test_the_command_line(store, bucket, upload, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS[:200])
    rows, settings = upload(tmp_path / "rows.npy"), [f"--storage-options={n}={v}" for n, v in store.options.items()]
    without_keys = {name: value for name, value in os.environ.items() if "_KEY" not in name} | {"PYTHONPATH": str(ROOT)}
    for arguments in (
        ["build", rows, "-o", f"{bucket}/index"],
        ["search", f"{bucket}/index", rows, "-o", f"{bucket}/a.csv"],
    ):
        done = python("-m", "fastidx", *arguments, *settings, env=without_keys | {"TMPDIR": str(tmp_path)})
        assert done.returncode == 0, done.stderr
    assert bytes_of(f"{bucket}/a.csv").count(b"\n") == 2001 and not list(tmp_path.glob(".fastidx-*"))


def test_a_cluster_that_shares_nothing_but_the_store(store, bucket, upload, local, tmp_path):
    pq.write_table(TABLE, tmp_path / "rows.parquet", row_group_size=5000)
    np.save(tmp_path / "queries.npy", QUERIES)
    rows, queries, options = upload(tmp_path / "rows.parquet"), upload(tmp_path / "queries.npy"), store.options

    # The workers' own keys are refused, so they must have been given the driver's.
    def interfere(request, answer):
        if request.method == "PUT" and ".model." in request.path:
            time.sleep(1)  # and they must wait for the model
        return answer() if KEY in request.headers["Authorization"] else failure(403, "No")

    store.interfere = interfere
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    environment = {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path), "AWS_ACCESS_KEY_ID": "other"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, env=environment, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        index = fastidx.build(rows, f"{bucket}/index", client=client, storage_options=options, **COLUMNS)
        assert index.info()["segments"] == 2 and not leftovers(index.path)
        assert_same(index.search(queries, client=client), local.search(QUERIES))
        assert names_in(index.search(queries, out=f"{bucket}/hits", client=client)) == {
            f"part-00000{n}.parquet" for n in "01"
        }
        counts = fastidx.deduplicate(
            rows, f"{bucket}/out/kept.parquet", radius=1e-6, client=client, storage_options=options
        )
    assert counts["kept"] == len(ROWS) and names_in(f"{bucket}/out") == {"kept.parquet"}


def test_the_kept_schema_grows_in_a_store(bucket):
    fastidx.build(TABLE, f"{bucket}/index", **COLUMNS)
    fastidx.open(f"{bucket}/index").add([{"name": "new", "v": ROWS[0], "shop": 0.5, "about": {"size": 3}}])
    old, new = fastidx.open(f"{bucket}/index").get(["row 1", "new"]).select(["shop", "about"]).to_pylist()
    assert old == {"shop": 1.0, "about": {"tags": ["x"], "new": False, "size": None}}
    assert new == {"shop": 0.5, "about": {"tags": None, "new": None, "size": 3}}
