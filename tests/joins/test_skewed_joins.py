"""Joins on masses of copies, on clumps, and on topics that the sketch leaves out."""

import logging

import mixtures
import naive_search as naive
import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import python, table_of

import fastidx
import fastidx.joins.groups
from fastidx.writing.writer import IndexWriter

RANDOM = np.random.default_rng(0)
DISTINCT = naive.with_near_copies(mixtures.topic(RANDOM, 32, 8)(500), 100, 0.3)
DISTINCT[7] = 0
SOURCES = np.where(RANDOM.random(1500) < 0.3, RANDOM.integers(600, size=1500), RANDOM.choice([3, 7, 8, 503], 1500))
ROWS, LABELS = DISTINCT[SOURCES], RANDOM.integers(3, size=1500)
RADII = {"l2": 0.5, "cosine": 0.01, "dot": -40}


@pytest.fixture(scope="module", params=["l2", "cosine", "dot", "sparse"])
def case(request, tmp_path_factory):
    metric = request.param.replace("sparse", "cosine")
    rows = scipy.sparse.csr_array(ROWS) if request.param == "sparse" else ROWS
    folder = tmp_path_factory.mktemp("copies") / "index"
    index = fastidx.build(
        rows, folder, metric=metric, metadata=table_of(ROWS, label=LABELS).select(["label"]), keep="label"
    )
    return index, naive.distances(DISTINCT, DISTINCT, metric)[np.ix_(SOURCES, SOURCES)], RADII[metric]


def allowed_by(key):
    same = LABELS[:, None] == LABELS
    return {"same": same, "different": ~same}.get(key, True) & ~np.eye(len(ROWS), dtype=bool)


@pytest.mark.parametrize("key", [None, "same", "different"])
def test_copies_are_in_every_answer(case, key):
    (index, table, radius), keys = case, {key: "label"} if key else {}
    table = np.where(allowed_by(key), table, np.inf)
    pairs = index.pairs(radius, **keys)
    left, right = pairs["left"].to_numpy(), pairs["right"].to_numpy()
    np.testing.assert_array_equal(np.sort(left * 1500 + right), np.flatnonzero(np.triu(table <= radius)))
    np.testing.assert_allclose(pairs["distance"], table[left, right], atol=1e-5)

    graph = index.knn_graph(4, **keys)
    ids, neighbours, distances = (graph[name].to_numpy().reshape(-1, 4) for name in ("id", "neighbor", "distance"))
    assert (ids == np.arange(1500)[:, None]).all()
    np.testing.assert_allclose(distances, np.sort(table)[:, :4], atol=1e-5)
    np.testing.assert_allclose(distances, np.take_along_axis(table, neighbours, 1), atol=1e-5)

    groups, labels = index.duplicates(radius, **keys), np.arange(1500)
    labels[groups["id"].to_numpy()] = groups["group"].to_numpy()
    np.testing.assert_array_equal(labels, naive.groups(table, radius))
    groups, labels = index.duplicates(radius, linkage="representative", **keys), np.arange(1500)
    labels[groups["id"].to_numpy()] = groups["group"].to_numpy()
    kept = np.unique(labels)
    assert (table[np.ix_(kept, kept)] > radius).all()
    assert (table[np.arange(1500), labels][labels != np.arange(1500)] <= radius).all()


def test_copies_cost_no_search(tmp_path, monkeypatch):
    rows = mixtures.topic(np.random.default_rng(1), 32, 8)(40_000)
    rows[1000:] = rows[0]
    index, asked = fastidx.build(rows, tmp_path / "index"), []
    search = fastidx.search.searcher.Searcher.search_all
    monkeypatch.setattr(
        "fastidx.search.searcher.Searcher.search_all", lambda *given: asked.append(len(given[1])) or search(*given)
    )
    neighbours = index.knn_graph(10)["neighbor"].to_numpy().reshape(-1, 10)
    assert 1000 < sum(asked) < 2000 and (neighbours[1010:] == [0, *range(1000, 1009)]).all()
    with pytest.raises(fastidx.InputError, match="about 760,519,500 pairs"):
        index.pairs(0.001)


def test_copies_in_different_documents_are_one_group_without_their_pairs(tmp_path, monkeypatch):
    rows, united, unite = np.vstack([DISTINCT[:100], DISTINCT[[200] * 3000]]), [], fastidx.joins.groups.unite
    index = fastidx.build(table_of(rows, doc=np.arange(3100)), tmp_path / "index", keep="doc")
    monkeypatch.setattr("fastidx.joins.groups.unite", lambda *given: united.append(len(given[1])) or unite(*given))
    groups = index.duplicates(0.01, different="doc")
    assert groups.to_pydict() == {"id": list(range(100, 3100)), "group": [100] * 3000} and sum(united) <= 3000


def test_the_pairs_of_near_copies_keep_to_the_budget(tmp_path):
    rows = np.random.default_rng(2).normal(size=(2300, 64)).astype(np.float32)
    rows[500:] = rows[0] + 1e-3 * rows[500:]
    fastidx.build(rows, tmp_path / "index", metric="cosine").pairs(0.01, where="id < 600", out=tmp_path / "few.parquet")
    code = """if True:
        import fastidx, pyarrow as pa, tracemalloc
        index = fastidx.open("index")
        index.duplicates(0.01, where="id < 600"), index.pairs(0.01, where="id < 600", out="few.parquet")
        tracemalloc.start()
        index.duplicates(0.01, memory="64MB"), index.pairs(0.01, memory="64MB", out="all.parquet")
        print(tracemalloc.get_traced_memory()[1] + pa.default_memory_pool().max_memory())"""
    assert int(python("-c", code, cwd=tmp_path).stdout) < 64e6
    assert pq.read_metadata(tmp_path / "all.parquet").num_rows == 1801 * 1800 // 2


def test_rows_that_sketches_cannot_tell_apart_are_compared_exactly(tmp_path, caplog):
    random = np.random.default_rng(3)
    rows = 100 * random.normal(size=(3, 64))[random.integers(3, size=9000)] + random.normal(size=(9000, 64))
    caplog.set_level(logging.INFO, "fastidx.closing")
    fastidx.build(rows.astype(np.float32), tmp_path / "index").pairs(7.5)
    assert "compared exactly" in caplog.text


def test_a_clump_in_the_sample_refuses_no_answer_that_fits(tmp_path):
    rows = mixtures.topic(random := np.random.default_rng(4), 32, 8)(30_000)
    clump = random.choice(30_000, 500, replace=False)
    rows[clump] = mixtures.clump(random, rows[0], 1e-3)(500)
    for seed in range(3):
        index = fastidx.build(rows, tmp_path / str(seed), seed=seed)
        assert 120_000 < len(index.pairs(0.05, memory="10MB")) < 126_000
    with pytest.raises(fastidx.InputError, match="lower the radius"):
        index.pairs(8, memory="10MB")


def test_the_neighbours_of_rows_in_small_topics(tmp_path, caplog):
    random = np.random.default_rng(5)
    rows = np.vstack(
        [mixtures.topic(random, 256, 8)(36_000), *(mixtures.topic(random, 256, 30)(150) for _ in range(8))]
    )
    caplog.set_level(logging.INFO, "fastidx.closing")
    found = (
        fastidx.build(rows, tmp_path / "index", metric="cosine").knn_graph(10)["neighbor"].to_numpy().reshape(-1, 10)
    )
    assert "overlapping buckets" in caplog.text
    for sample in np.arange(0, 36_000, 40), np.arange(36_000, len(rows), 2):
        table = naive.distances(rows[sample], rows, "cosine")
        table[np.arange(len(sample)), sample] = np.inf
        assert naive.recall(table, found[sample]) >= 0.94


@pytest.mark.parametrize(("mass", "calibrates"), [(0, False), (4000, True)])
def test_dedup_fits_buckets_only_if_its_join_needs_them(tmp_path, monkeypatch, mass, calibrates):
    rows = naive.with_near_copies(naive.clustered(20_000, 64)[0], 500, 0.01)
    rows = np.vstack([rows, mixtures.clump(np.random.default_rng(6), rows[999], 1e-4)(mass)])
    calls, calibrate = [], IndexWriter.calibrate
    monkeypatch.setattr(IndexWriter, "calibrate", lambda writer: calls.append(1) or calibrate(writer))
    counts = fastidx.deduplicate(rows, tmp_path / "kept.parquet", radius=0.001)
    assert 495 + mass <= counts["dropped"] <= 500 + mass and bool(calls) == calibrates
