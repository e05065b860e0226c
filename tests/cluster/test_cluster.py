"""Jobs on a real Dask cluster of worker processes on loopback, against the same jobs run locally."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from distributed import Client, LocalCluster

import fastidx
from fastidx.cluster.readiness import gpu_turns
from fastidx.cluster.splits import Splitter
from fastidx.cluster.tasks import running
from fastidx.sources import open_source
from fastidx.store import manifest

ROOT = str(Path(fastidx.__file__).parent.parent)
ROWS, DIMENSION = 12_000, 24
MEMORY_LIMIT = 2 << 30


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        env={"PYTHONPATH": ROOT},
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def vectors():
    random = np.random.default_rng(0)
    centres = 3 * random.normal(size=(60, DIMENSION))
    return (centres[random.integers(60, size=ROWS)] + random.normal(size=(ROWS, DIMENSION))).astype(np.float32)


def write_parquet(path, vectors, first=0, **options):
    numbers = np.arange(first, first + len(vectors))
    lists = pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), DIMENSION)
    pq.write_table(pa.table({"doc": [f"d{n}" for n in numbers], "group": numbers % 7, "v": lists}), path, **options)
    return path


def saved(path, vectors):
    np.save(path, vectors)
    return path


@pytest.fixture(scope="module")
def shards(tmp_path_factory, vectors):
    folder = tmp_path_factory.mktemp("shards")
    for number, (start, stop) in enumerate([(0, 1000), (1000, 1000), (1000, 9000), (9000, ROWS)]):
        write_parquet(folder / f"{number}.parquet", vectors[start:stop], start, row_group_size=1100)
    return folder


@pytest.fixture(scope="module")
def local(tmp_path_factory, shards):
    return fastidx.build(shards, tmp_path_factory.mktemp("local") / "index", id_column="doc", keep=["group"])


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def assert_same_rows(index, expected, ids):
    index.verify()
    assert len(index) == len(expected) == len(ids)
    assert index.get(ids).equals(expected.get(ids))


def assert_same_hits(hits, expected):
    np.testing.assert_array_equal(hits.ids, expected.ids)
    np.testing.assert_array_equal(hits.distances, expected.distances)


def test_a_build_answers_as_a_local_one(client, shards, local, vectors, tmp_path):
    index = fastidx.build(shards, tmp_path / "index", id_column="doc", keep=["group"], client=client)
    assert len(list(index.path.glob("000001-*.vectors.arrow"))) == 2
    assert_same_rows(index, local, [f"d{row}" for row in range(ROWS)])
    for effort in {}, {"exact": True}, {"probes": 4, "rerank": 40}:
        assert_same_hits(index.search(vectors[::50], **effort), local.search(vectors[::50], **effort))


def test_workers_read_an_index_as_a_source(client, local, tmp_path):
    index = fastidx.build(local, tmp_path / "index", client=client)
    assert len(list(index.path.glob("000001-*.vectors.arrow"))) == 2
    assert_same_rows(index, local, [f"d{row}" for row in range(ROWS)])


@pytest.mark.parametrize("options", [{}, {"copy_vectors": False}, {"ids": np.arange(ROWS)[::-1]}, {"memory": "1MB"}])
def test_one_file_is_shared_out_by_rows(client, vectors, tmp_path, options):
    source = saved(tmp_path / "rows.npy", vectors)
    index = fastidx.build(source, tmp_path / "index", client=client, **options)
    assert_same_rows(index, fastidx.build(source, tmp_path / "local", **options), range(ROWS))


def test_metadata_is_shared_out_with_its_vectors(client, vectors, tmp_path):
    ids = [f"k{row}" for row in range(ROWS)]
    (tmp_path / "keys.csv").write_text("\n".join(["key", *ids]))
    options = {"metadata": tmp_path / "keys.csv", "id_column": "key"}
    index = fastidx.build(saved(tmp_path / "rows.npy", vectors), tmp_path / "index", client=client, **options)
    np.testing.assert_array_equal(index.get(ids)["vector"].to_pylist(), vectors)


def test_text_is_counted_and_skipped_rows_keep_their_numbers(client, vectors, tmp_path):
    rows, bad = vectors[:3000].copy(), [0, 1499, 1500, 2999]
    rows[bad, 3] = np.nan
    files = [tmp_path / f"{number}.csv" for number in range(3)]
    for file, part in zip(files, np.split(rows, [400, 2500]), strict=True):
        np.savetxt(file, part, delimiter=",", header=",".join(f"x{n}" for n in range(DIMENSION)), comments="")
    index = fastidx.build(files, tmp_path / "index", on_invalid="skip", client=client)
    expected = fastidx.build(files, tmp_path / "local", on_invalid="skip")
    assert_same_rows(index, expected, np.delete(np.arange(3000), bad))
    with pytest.raises(fastidx.InputError, match=r"ids has 5 entries.*3,000 rows"):
        fastidx.build(files, tmp_path / "short", ids=range(5), client=client)


def test_sparse_rows(client, tmp_path):
    scipy.sparse.save_npz(tmp_path / "rows.npz", scipy.sparse.random(1000, 500, 0.02, "csr", np.float32, 0))
    index = fastidx.build(tmp_path / "rows.npz", tmp_path / "index", client=client)
    assert_same_rows(index, fastidx.build(tmp_path / "rows.npz", tmp_path / "local"), range(1000))


def test_add_continues_the_row_numbers(client, vectors, tmp_path):
    index = fastidx.build(vectors[:5000], tmp_path / "index")
    assert index.add(saved(tmp_path / "none.npy", vectors[:0]), client=client) == 0
    assert index.add(saved(tmp_path / "more.npy", vectors[5000:]), client=client.scheduler.address) == ROWS - 5000
    np.testing.assert_array_equal(index.search(vectors[::40], 1).ids[:, 0], np.arange(0, ROWS, 40))


def test_shares_are_even_and_end_with_a_row_group_nearby(client, shards, vectors, tmp_path):
    def cuts(source, start, count):
        return [rows.stop for rows, _ in Splitter(client, open_source(source)).splits(start, count)]

    assert cuts(shards, 0, 2) == [6500, ROWS]
    assert cuts(write_parquet(tmp_path / "one-group.parquet", vectors), 0, 3) == [4000, 8000, ROWS]
    assert cuts(saved(tmp_path / "rows.npy", vectors), 2000, 2) == [7000, ROWS]


@pytest.mark.parametrize("options", [{}, {"where": "group = 3", "exact": True}])
def test_search(client, local, shards, tmp_path, options):
    queries = shards / "3.parquet"
    expected = local.search(queries, 5, **options)
    assert_same_hits(local.search(queries, 5, client=client, **options), expected)
    out = local.search(queries, 5, client=client, out=tmp_path / "hits", **options)
    assert sorted(os.listdir(out)) == ["part-000000.parquet", "part-000001.parquet"]
    assert pq.read_table(out).equals(expected.to_arrow())


def test_no_queries_give_a_part_with_the_schema(client, local, vectors, tmp_path):
    queries = saved(tmp_path / "none.npy", vectors[:0])
    assert pq.read_table(local.search(queries, client=client, out=tmp_path / "hits")).equals(
        local.search(queries).to_arrow()
    )
    assert local.search(queries, client=client).ids.shape == (0, 10)


def test_graph_and_pairs_leave_out_deleted_rows(client, vectors, tmp_path):
    index = fastidx.build(vectors, tmp_path / "index")
    index.delete(range(0, 3000, 2))
    graph = index.knn_graph(3)
    assert index.knn_graph(3, client=client).equals(graph)
    assert pq.read_table(index.knn_graph(3, client=client, out=tmp_path / "graph.parquet")).equals(graph)
    order = [("left", "ascending"), ("right", "ascending")]
    pairs = index.pairs(4.5).sort_by(order)
    assert len(pairs) > 100
    assert index.pairs(4.5, client=client).sort_by(order).equals(pairs)
    assert pq.read_table(index.pairs(4.5, client=client, out=tmp_path / "pairs")).sort_by(order).equals(pairs)


def test_a_join_on_hash_tables_is_shared_by_table_and_key(client, vectors, tmp_path, caplog):
    rows = np.concatenate([vectors, vectors[:3000] + np.float32(0.2), vectors[:50]])
    source, order = write_parquet(tmp_path / "rows.parquet", rows), [("left", "ascending"), ("right", "ascending")]
    index = fastidx.build(source, tmp_path / "index", keep="group")
    caplog.set_level("INFO", "fastidx.closing")
    for keys in {}, {"different": "group"}:
        pairs = index.pairs(1.0, **keys).sort_by(order)
        assert len(pairs) > 2850 and index.pairs(1.0, client=client, **keys).sort_by(order).equals(pairs)
    assert caplog.text.count("cross-polytope table") == 4
    for name, options in ("here", {}), ("there", {"client": client}):
        assert (
            fastidx.deduplicate(source, tmp_path / f"{name}.parquet", radius=1, metric="l2", **options)["dropped"]
            > 2900
        )
    assert pq.read_table(tmp_path / "here.parquet").equals(pq.read_table(tmp_path / "there.parquet"))
    asked = {"same": "group", "query_id": "doc", "exact": True}
    hits = pq.read_table(index.search(source, 2, client=client, out=tmp_path / "hits", **asked))
    assert hits.equals(index.search(source, 2, **asked).to_arrow())


def test_a_failed_search_leaves_no_output(client, local, vectors, tmp_path):
    queries = vectors[:2000].copy()
    queries[1500] = np.nan
    with pytest.raises(fastidx.InputError, match=r"queries\.npy, row 1500"):
        local.search(saved(tmp_path / "queries.npy", queries), client=client, out=tmp_path / "hits")
    with pytest.raises(fastidx.InputError, match="folder of Parquet parts"):
        local.knn_graph(client=client, out=tmp_path / "graph.csv")
    assert os.listdir(tmp_path) == ["queries.npy"]


@pytest.mark.parametrize("bad_row", [10, 11_000])
def test_a_failed_job_leaves_the_old_index_whole(client, vectors, tmp_path, bad_row):
    index, rows = fastidx.build(vectors[:1000], tmp_path / "index"), vectors.copy()
    before, rows[bad_row] = contents(index.path), np.inf
    source = saved(tmp_path / "bad.npy", rows)
    with pytest.raises(fastidx.InputError, match=f"row {bad_row}:"):
        index.add(source, client=client, memory="1MB")
    assert contents(index.path) == before
    with pytest.raises(fastidx.InputError, match=f"row {bad_row}:"):
        fastidx.build(source, index.path, overwrite=True, client=client, memory="1MB")
    assert contents(index.path) == before


def test_an_interrupt_waits_for_running_tasks_and_drops_the_others(client, tmp_path):
    def endless(task):
        mark = tmp_path / os.urandom(4).hex()
        mark.with_suffix(".started").touch()
        try:
            while True:
                task.advance(1)
                time.sleep(0.2)
        finally:
            mark.with_suffix(".ended").touch()

    with pytest.raises(KeyboardInterrupt), running(client, "test", [lambda task: 0, *[endless] * 6], None) as results:
        next(results)
        wait_until(lambda: any(tmp_path.iterdir()))
        raise KeyboardInterrupt
    assert 1 <= len(list(tmp_path.glob("*.started"))) == len(list(tmp_path.glob("*.ended"))) <= 2


def test_a_task_keeps_within_its_workers_limits(client):
    def resources(memory):
        with running(client, "test", [lambda task: (task.threads, task.memory)], memory) as results:
            return next(results)

    assert resources(1 << 24) == (1, 1 << 24)
    assert resources(None) == resources(1 << 40)
    assert MEMORY_LIMIT // 4 < resources(None)[1] < MEMORY_LIMIT // 2


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, where one path can lead each process elsewhere")
def test_what_the_workers_cannot_see_is_reported_first(client, vectors, tmp_path):
    source, private = saved(tmp_path / "rows.npy", vectors[:1000]), Path("/proc/self/cwd")
    with contextlib.chdir(tmp_path):
        with pytest.raises(fastidx.InputError, match=r"worker .* folder .*new cannot be seen.*same path"):
            fastidx.build(source, private / "new", client=client)
        with pytest.raises(fastidx.InputError, match=r"worker .*rows\.npy cannot be seen"):
            fastidx.build(private / "rows.npy", tmp_path / "new", client=client)
        assert os.listdir(tmp_path) == ["rows.npy"]
        with pytest.raises(fastidx.InputError, match=r"worker .*\.arrow cannot be seen"):
            fastidx.build(source, private / "index").knn_graph(client=client)


def test_rows_in_memory_are_refused(client, local, vectors, tmp_path):
    with pytest.raises(fastidx.InputError, match=r"save it as \.npy or Parquet"):
        fastidx.build(vectors, tmp_path / "index", ids=range(ROWS), client=client)
    with pytest.raises(fastidx.InputError, match=r"save it as \.npy or Parquet"):
        local.search(vectors[:5], client=client)


@pytest.mark.parametrize(
    ("module", "name", "other", "words"),
    [(fastidx, "__version__", "0.1.0", "fastidx 0.1.0"), (manifest, "FORMAT_VERSION", 1, "index format 1")],
)
def test_a_worker_with_another_version_is_named(client, shards, tmp_path, module, name, other, words):
    worker = min(client.nthreads())
    client.run(setattr, module, name, other, workers=[worker])
    try:
        with pytest.raises(fastidx.UnavailableError, match=f"{worker} has {words}"):
            fastidx.build(shards, tmp_path / "index", client=client)
    finally:
        client.run(setattr, module, name, getattr(module, name), workers=[worker])


@pytest.mark.skipif(os.path.exists("/dev/nvidiactl"), reason="this machine has a GPU")
def test_a_worker_without_a_gpu_is_named(client, shards, tmp_path):
    with pytest.raises(fastidx.FastidxError, match=r"on the worker .*(?i:cuda)"):
        fastidx.build(shards, tmp_path / "index", device="cuda", client=client)
    assert not os.listdir(tmp_path)


def test_workers_that_see_the_same_gpus_take_them_in_turn(client):
    first, second = sorted(client.nthreads())
    assert gpu_turns(client, "cuda") == {first: 0, second: 1}
    client.run(lambda: os.environ.update(CUDA_VISIBLE_DEVICES="1,0"), workers=[second])
    try:
        assert gpu_turns(client, "cuda") == {first: 0, second: 0}
    finally:
        client.run(lambda: os.environ.pop("CUDA_VISIBLE_DEVICES"), workers=[second])


def test_a_cluster_without_workers_is_reported(shards, tmp_path, monkeypatch):
    monkeypatch.setattr("fastidx.cluster.connection._WAIT_SECONDS", 1)
    with local_cluster(0) as cluster, pytest.raises(fastidx.FastidxError, match="no workers: start some"):
        fastidx.build(shards, tmp_path / "index", client=cluster.scheduler_address)


@pytest.mark.parametrize("client", [8786, "", " "])
def test_a_client_must_be_one(local, client, monkeypatch):
    monkeypatch.setattr("fastidx.cluster.connection._connect", pytest.fail)  # a blank address must reach no socket
    with pytest.raises(fastidx.InputError, match="scheduler's address"):
        local.knn_graph(client=client)


def command(*arguments, program=("-m", "fastidx")):
    line = [sys.executable, *program, *map(str, arguments)]
    return subprocess.run(line, env=os.environ | {"PYTHONPATH": ROOT}, capture_output=True, text=True, timeout=300)


def test_the_command_line(client, vectors, tmp_path):
    source, scheduler = saved(tmp_path / "rows.npy", vectors[:1000]), ("--scheduler", client.scheduler.address)
    built = command("build", source, "-o", tmp_path / "index", *scheduler)
    assert built.returncode == 0, built.stderr
    found = command("search", tmp_path / "index", source, "-k", 1, *scheduler)
    assert [line.split(",")[2] for line in found.stdout.splitlines()] == ["id", *map(str, range(1000))], found.stderr


def test_an_unreachable_scheduler_is_one_line(local):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        result = command("knn-graph", local.path, "--scheduler", f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert "no Dask scheduler answers" in line


def test_the_missing_extra_is_named(local):
    without_dask = "import sys; sys.modules['distributed'] = None; from fastidx.cli import main; main()"
    result = command("knn-graph", local.path, "--scheduler", "unused", program=("-c", without_dask))
    (line,) = result.stderr.splitlines()
    assert "install the 'dask' extra" in line


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize("role", ["vectors", "sketches"])
def test_a_killed_worker_loses_and_doubles_nothing(client, tmp_path, role):
    rows = np.random.default_rng(1).normal(size=(150_000, DIMENSION)).astype(np.float32)
    source, folder = saved(tmp_path / "rows.npy", rows), tmp_path / "index"
    client.wait_for_workers(2, timeout=120)
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(fastidx.build, source, folder, client=client, memory="2MB")
        wait_until(lambda: building.done() or is_writing(victim, f".{role}.arrow"))
        os.kill(victim, signal.SIGKILL)
        assert not building.done()
        index = building.result()
    index.verify()
    assert len(index) == len(rows)
    stored = index.get(range(len(rows)))["vector"].combine_chunks().flatten()
    np.testing.assert_array_equal(np.array(stored).reshape(rows.shape), rows)
    np.testing.assert_array_equal(index.search(rows[::500], 1).ids[:, 0], np.arange(0, len(rows), 500))
    assert {file.name[:7] for file in folder.glob("*.arrow*")} == {"000001-", "000001."}


def is_writing(process, suffix):
    with contextlib.suppress(OSError):
        return any(suffix in file.path for file in psutil.Process(process).open_files())
    return False


def test_workers_that_need_different_types_agree_on_one(client, tmp_path, vectors):
    first = pa.table({"v": list(vectors[:2000]), "price": np.ones(2000, np.int8), "note": pa.nulls(2000)})
    index = fastidx.build(first, tmp_path / "index", keep=["price", "note"])
    prices, notes = [1000.0] * 1000 + [0.5] * 1000, [None] * 1999 + [7]
    pq.write_table(pa.table({"v": list(vectors[:2000]), "price": prices, "note": notes}), tmp_path / "more.parquet")
    index.add(tmp_path / "more.parquet", client=client)
    expected = {"price": [1, 1000, 0.5], "note": [None, None, 7]}
    assert index.get([0, 2000, 3999]).select(list(expected)).to_pydict() == expected


def test_groups_and_exclusions(client, local, vectors, tmp_path):
    queries, seen = saved(tmp_path / "queries.npy", vectors[:900]), local.search(vectors[:900], 4).ids
    pq.write_table(pa.table({"seen": seen.tolist()}), tmp_path / "seen.parquet")
    options = {"k": 3, "group_by": "group", "per_group": 2, "max_distance": 5.2, "exact": True}
    expected = local.search(queries, exclude=seen, **options).to_arrow()
    assert 900 < len(expected) < 900 * 6
    for number, own in enumerate([{"exclude": seen}, {"exclude": "seen", "metadata": tmp_path / "seen.parquet"}]):
        assert local.search(queries, client=client, **options, **own).to_arrow().equals(expected)
        out = local.search(queries, client=client, out=tmp_path / f"hits{number}", **options, **own)
        assert len(list(out.iterdir())) > 1 and pq.read_table(out).equals(expected)
    with pytest.raises(fastidx.InputError, match="exclude has 5 lists"):
        local.search(write_parquet(tmp_path / "q.parquet", vectors[:900]), client=client, exclude=seen[:5])
