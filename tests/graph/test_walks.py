"""An index with a graph: its file, its answers, and its life."""

import os
import pickle
import shutil
import time

import naive_graph
import naive_search as naive
import numpy as np
import promise
import pyarrow as pa
import pytest
import scipy.sparse
from lifecycle import assert_exact, assert_same, leftovers, manifest_of, points, python

import fastidx
import fastidx.cli

ROWS, CLASSES = naive.clustered(25_400, 96, clusters=60)
ROWS, QUERIES, CLASSES = ROWS[:24_000], ROWS[24_000:], CLASSES[:24_000]
UNLIKE = naive.clustered(600, 96, seed=5)[0]


@pytest.fixture
def always(monkeypatch):
    """On so few rows the buckets would win most batches."""
    monkeypatch.setattr("fastidx.graph.choice._SURELY_CHEAPER", np.inf)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    metadata = pa.table({"group": CLASSES})
    path = tmp_path_factory.mktemp("graph") / "index"
    return fastidx.build(ROWS, path, graph=True, metadata=metadata, keep="group").path


@pytest.fixture
def index(folder):
    return fastidx.open(folder)


@pytest.fixture
def copy(folder, tmp_path):
    return fastidx.open(shutil.copytree(folder, tmp_path / "copy"))


def graph_file(index):
    return index.path / manifest_of(index.path)["files"]["graph"]["name"]


def nodes_of(index):
    """As any Arrow tool reads them."""
    table = pa.ipc.open_file(graph_file(index)).read_all()
    nodes = np.frombuffer(b"".join(table["node"].to_pylist()), np.uint8).reshape(len(table), -1)
    parts = naive_graph.decoded(nodes, index.info()["sketch_width"])
    assert (parts["position"] == table["position"].to_numpy()).all()
    return parts


def walked(index, rows, queries, *options, **named):
    hits = promise.check(index, rows, queries, *options, most_scanned=None, **named)
    assert hits.stats["method"] == "graph"
    return hits


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize(("k", "recall"), [(1, 0.9), (10, 0.8), (10, 0.95), (17, 0.95), (100, 0.95), (150, 0.9)])
def test_it_delivers_the_recall_and_no_more_than_a_walk_takes(index, k, recall):
    for queries in QUERIES, QUERIES[:400]:
        assert walked(index, ROWS, queries, "l2", k, recall).stats["scanned"] < 300 + 4 * k


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("count", [400, 600])
def test_queries_unlike_the_rows_get_the_recall(index, count):
    promise.check(index, ROWS, UNLIKE[:count], most_scanned=None)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS[:9000], {"metric": "cosine"}),
        (ROWS[:9000].astype(float) * 1e6 + 1e9, {}),
        (ROWS[:9000, :17].astype("f2"), {"family": "srp"}),
        (np.tile(ROWS[:5000], 22), {"metric": "cosine", "family": fastidx.Family("voronoi", buckets=2)}),
    ],
    ids=["cosine", "float64", "hashed", "wide"],
)
def test_other_rows_and_families(tmp_path, rows, options):
    index = fastidx.build(rows[300:], tmp_path / "index", graph=True, **options)
    walked(index, rows[300:], rows[:300], options.get("metric", "l2"), recall=0.9)


def test_a_search_takes_the_cheaper_structure_and_says_which(index, tmp_path):
    def method(queries=QUERIES[:1], k=10, **options):
        return index.search(queries, k, **options).stats["method"]

    assert [method(), method(probes=3), method(exact=True), method(k=2000)] == ["graph", "buckets", "exact", "buckets"]
    assert method(where="id < 12000") == "graph" != method(where="id < 100")
    assert method(np.tile(QUERIES, (3, 1)), 100) == method(memory="16MB") == "buckets"
    lists = fastidx.build(scipy.sparse.eye_array(9), tmp_path / "lists")
    assert lists.search(scipy.sparse.eye_array(9)).stats["method"] == "lists"


@pytest.mark.usefixtures("always")
def test_the_answer_is_the_same_alone_in_a_batch_and_in_another_process(index, folder):
    queries = np.vstack([QUERIES[:150], UNLIKE[:50]])
    first = index.search(queries)  # of files that are not checked yet
    index._view.snapshot.check_all()
    for other in index, pickle.loads(pickle.dumps(index)):
        assert_same(other.search(queries, threads=1), first)
        assert_same(other.search(queries.astype(float)), index.search(queries.astype(float)))
        assert (np.vstack([other.search(query).ids for query in queries]) == first.ids).all()
        assert (other.search(queries[110:190]).distances == first.distances[110:190]).all()


@pytest.mark.usefixtures("always")
def test_hidden_rows_are_walked_through_and_never_returned(copy):
    for where, passing in (
        ("group < 30", CLASSES < 30),
        ("id >= 12000", np.arange(24_000) >= 12_000),
        ("group > 2", CLASSES > 2),
    ):
        queries = np.vstack([QUERIES[:200], ROWS[~passing][:200]])
        hits = promise.check(copy, ROWS[passing], queries, ids=np.flatnonzero(passing), where=where, most_scanned=None)
        assert (hits.stats["method"] == "buckets") == (where == "group < 30") or where == "group > 2"
    copy.delete(np.arange(0, 24_000, 3))
    live = np.flatnonzero(np.arange(24_000) % 3)
    walked(copy, ROWS[live], QUERIES[:400], ids=live)
    assert copy.info()["graph"] == 16_000


@pytest.mark.usefixtures("always")
def test_added_rows_are_found_at_once_and_linked_as_they_accumulate(copy):
    for rows in QUERIES[:700], UNLIKE[:5], QUERIES[700:705]:
        copy.add(rows, metadata=pa.table({"group": np.zeros(len(rows), int)}))
    copy.delete([24_001])
    every = np.vstack([ROWS, QUERIES[:700], UNLIKE[:5], QUERIES[700:705]])
    live = np.delete(np.arange(len(every)), 24_001)
    assert copy.info()["graph"] == 24_000
    walked(copy, every[live], QUERIES[1000:], ids=live)
    assert [copy.search(row, 1).ids.item() for row in every[-12:]] == live[-12:].tolist()
    copy.add(UNLIKE[5:], metadata=pa.table({"group": np.zeros(595, int)}))
    copy.add(QUERIES[705:1000], metadata=pa.table({"group": np.zeros(295, int)}))
    assert copy.info()["graph"] == len(copy) and not leftovers(copy.path)
    every = np.vstack([every, UNLIKE[5:], QUERIES[705:1000]])
    live = np.delete(np.arange(len(every)), 24_001)
    walked(copy, every[live], QUERIES[1000:], ids=live)


@pytest.mark.usefixtures("always")
def test_tune_calibrates_the_walks_too_and_evaluate_measures_them(copy):
    before = manifest_of(copy.path)["calibration"]["graph"]
    copy.tune(QUERIES[400:])
    assert manifest_of(copy.path)["calibration"]["graph"] != before
    hits = walked(copy, ROWS, QUERIES[:400])
    (row,) = [row for row in copy.evaluate(QUERIES[:400]).to_pylist() if row["target"] == 0.95]
    assert row["probes"] is None
    assert row["recall"] == pytest.approx(naive.recall(naive.distances(QUERIES[:400], ROWS), hits.ids))


@pytest.mark.usefixtures("always")
def test_a_repeated_call_with_a_filter_or_text_ids_gives_the_answer_of_a_batch(tmp_path, monkeypatch):
    names = [f"é{number}" for number in range(9000)]
    index = fastidx.build(ROWS[:9000], tmp_path / "index", graph=True, ids=names, memory="4MB")
    for where in None, "id > 'é3'", "id > 'é2'", None:  # most rows pass, so neither is answered exactly
        expected = index.search(QUERIES[:20], where=where)
        index.search(QUERIES[0], where=where)
        with monkeypatch.context() as patch:
            patch.setattr(
                "fastidx.interface.searches.search", lambda *_: pytest.fail("the repeated call took the long way")
            )
            hits = index.search(QUERIES[0], where=where)
        assert hits.ids.tolist() == expected.ids[:1].tolist() and hits.stats["scanned"] > 0
    for _ in range(2):
        with pytest.raises(fastidx.InputError, match="NaN"):
            index.search(QUERIES[0] * np.float32(np.nan))


def test_compact_gives_keeps_and_drops_a_graph(tmp_path):
    index = fastidx.build(ROWS[:3000], tmp_path / "index")
    covered = [index.info()["graph"]]
    for options in {"graph": True}, {}, {"graph": False}, {}:
        index.delete([len(covered)])
        index.compact(**options)
        covered.append(fastidx.open(index.path).info()["graph"])
    assert covered == [0, 2999, 2998, 0, 0] and not leftovers(index.path)
    for flags, rows in (["--graph"], 2996), ([], 2996), (["--no-graph"], 0):
        assert fastidx.cli.commands.main(["compact", str(index.path), *flags], standalone_mode=False) is None
        assert fastidx.open(index.path).info()["graph"] == rows


@pytest.mark.parametrize("count", [0, 1, 2, 33, 100])
def test_a_few_rows_and_none(tmp_path, count):
    index = fastidx.build(points(count), tmp_path / "index", graph=True)
    assert index.info()["graph"] == count
    index.add(points(50, seed=1))
    assert index.info()["graph"] == count + 50
    assert_exact(index.search(points(3, seed=2), 5), np.vstack([points(count), points(50, seed=1)]), points(3, seed=2))
    index.delete(np.arange(count + 50))
    index.compact()
    assert index.info()["graph"] == 0 and index.search(points(1)).counts == [0]


@pytest.mark.usefixtures("always")
def test_masses_of_copies_and_far_clusters_leave_no_row_out_of_reach(tmp_path):
    rng = np.random.default_rng(0)
    centres = 30 * rng.normal(size=(400, 32))
    rows = np.vstack([centres.repeat(rng.integers(1, 40, 400), 0), np.zeros((3000, 32))]).astype("f")
    rows[:-3000] += rng.normal(size=rows[:-3000].shape)
    rows = rng.permutation(np.vstack([rows, rows[:2000:200].repeat(100, 0)]))
    index = fastidx.build(rows, tmp_path / "index", graph=True)
    nodes = nodes_of(index)
    assert sorted(nodes["position"][: len(rows)]) == list(range(len(rows)))
    assert naive_graph.reachable(nodes["target"], len(nodes["target"]) - 1).all()
    for k in 10, 200:
        promise.check(index, rows, rows[:400] + np.float32(0.1), k=k, most_scanned=None)


def test_neither_the_budget_nor_the_threads_change_the_graph(index, tmp_path, monkeypatch):
    monkeypatch.setattr("fastidx.graph.lists._ALWAYS_IN_MEMORY", 1 << 18)
    monkeypatch.setattr("fastidx.graph.file._BATCH_BYTES", 1 << 16)
    small = fastidx.build(ROWS, tmp_path / "small", graph=True, memory="16MB", threads=1)
    np.testing.assert_equal(nodes_of(small), nodes_of(index))
    assert manifest_of(small.path)["calibration"] == manifest_of(index.path)["calibration"]
    assert_same(small.search(QUERIES[:50]), index.search(QUERIES[:50]))


def test_a_build_that_stopped_after_its_graph_does_not_link_again(tmp_path, monkeypatch):
    np.save(source := tmp_path / "rows.npy", ROWS[:3000])

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("fastidx.writing.writer.calibrate", interrupt)
        fastidx.build(source, tmp_path / "index", graph=True)
    with pytest.raises(fastidx.InputError, match="its graph changed"):
        fastidx.build(source, tmp_path / "index", resume=True)
    monkeypatch.setattr("fastidx.graph.building.write_graph", interrupt)
    assert fastidx.build(source, tmp_path / "index", graph=True, resume=True).info()["graph"] == 3000


@pytest.mark.parametrize("role", ["graph", "vectors"])
def test_damage_is_found_by_the_walk_that_reads_it(copy, role):
    (file,) = copy.path.glob(f"*.{role}.arrow")
    copy.close()
    data = np.fromfile(file, np.uint8)
    data[len(data) // 4 : len(data) // 2 : 1001] ^= 255
    data.tofile(file)
    with pytest.raises(fastidx.CorruptIndexError, match=file.name):
        fastidx.open(copy.path).search(QUERIES[:50])


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="needs a way to drop pages from the cache")
def test_a_cold_graph_is_left_to_the_buckets_until_it_has_been_read(copy):
    path, file = copy.path, graph_file(copy)
    copy.close()
    with file.open("rb") as opened:
        os.fsync(opened.fileno())
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    index = fastidx.open(path)
    if (first := index.search(QUERIES[0]).stats["method"]) == "graph":
        pytest.skip("this file system keeps its pages")
    deadline = time.monotonic() + 60
    while (method := index.search(QUERIES[:20]).stats["method"]) == first and time.monotonic() < deadline:
        pass
    assert (first, method) == ("buckets", "graph")


@pytest.mark.parametrize(
    ("rows", "metric"),
    [(ROWS[:9], "dot"), (np.eye(8, dtype=np.uint8), "hamming"), (scipy.sparse.eye_array(9), "cosine")],
)
def test_other_forms_and_metrics_are_refused(tmp_path, rows, metric):
    with pytest.raises(fastidx.InputError, match="needs dense rows under l2 or cosine"):
        fastidx.build(rows, tmp_path / "index", metric=metric, graph=True)
    index = fastidx.build(rows, tmp_path / "index", metric=metric)
    with pytest.raises(fastidx.InputError, match="leave the option out"):
        index.compact(graph=True)


def test_a_search_without_a_graph_imports_none_of_it(tmp_path):
    fastidx.build(ROWS[:3000], tmp_path / "index")
    code = f"import fastidx, sys, numpy; fastidx.open({str(tmp_path / 'index')!r}).search(numpy.ones(96, 'f'))"
    modules = python("-c", code + "; print(*sys.modules)").stdout.split()
    assert "fastidx.search.few" in modules and not [name for name in modules if ".graph" in name]
