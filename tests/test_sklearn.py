"""`NeighborsTransformer` against scikit-learn's own transformer, checks and pipelines."""

import gc
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.datasets import load_digits, make_blobs
from sklearn.manifold import TSNE, trustworthiness
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from threadpoolctl import threadpool_limits

import fastidx
from fastidx.sklearn import NeighborsTransformer

ROWS, QUERIES = np.split(np.random.default_rng(0).normal(size=(440, 12)).astype(np.float32), [400])


def assert_same_graph(graph, expected):
    assert (type(graph), graph.shape, graph.dtype) == (type(expected), expected.shape, np.float64)
    np.testing.assert_array_equal(graph.indptr, expected.indptr)
    np.testing.assert_array_equal(graph.indices, expected.indices)
    np.testing.assert_allclose(graph.data, expected.data, atol=1e-5)


@pytest.mark.parametrize("metric", ["euclidean", "l2", "cosine"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_graphs_equal_scikit_learns(metric, mode, form):
    options = {"n_neighbors": 4, "metric": metric, "mode": mode}
    ours, theirs = NeighborsTransformer(exact=True, **options), KNeighborsTransformer(**options)
    assert_same_graph(ours.fit_transform(form(ROWS)), theirs.fit_transform(form(ROWS)))
    assert_same_graph(ours.transform(QUERIES), theirs.transform(QUERIES))
    assert_same_graph(ours.kneighbors_graph(mode=mode), theirs.kneighbors_graph(mode=mode))
    sparse = scipy.sparse.coo_array(QUERIES)
    np.testing.assert_array_equal(ours.kneighbors(sparse, 7, False), theirs.kneighbors(QUERIES, 7, False))


def test_zero_distances_are_stored_and_twins_are_each_others_neighbours():
    fitted = NeighborsTransformer(n_neighbors=1).fit(np.tile(ROWS, (2, 1)))
    graph = fitted.transform(ROWS)
    assert graph.nnz == 2 * len(ROWS) and not graph.data.any()
    np.testing.assert_array_equal(fitted.kneighbors()[1][:, 0], np.roll(np.arange(2 * len(ROWS)), len(ROWS)))


def test_the_default_finds_most_neighbours():
    rows = make_blobs(12_000, 24, centers=40, random_state=0)[0].astype(np.float32)
    options = {"n_neighbors": 10, "mode": "connectivity"}
    found, true = (
        kind(**options).fit(rows[500:]).transform(rows[:500]) for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    assert found.multiply(true).sum() >= 0.92 * true.sum()


@pytest.mark.parametrize("option", [{"mode": "both"}, {"metric": "manhattan"}, {"n_neighbors": 0}, {"recall": 2}])
def test_a_bad_option_is_named_by_fit(option):
    with pytest.raises(fastidx.InputError, match=f"^{next(iter(option))} must be"):
        NeighborsTransformer(**option).fit(ROWS)


def test_more_neighbours_than_samples_are_refused():
    fitted = NeighborsTransformer().fit(ROWS[:5])
    assert fitted.kneighbors(QUERIES)[1].shape == (len(QUERIES), 5)
    for call in fitted.kneighbors, lambda: fitted.transform(QUERIES):
        with pytest.raises(ValueError, match="lower n_neighbors"):
            call()


def test_a_pickle_outlives_the_original_and_no_folder_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    fitted = NeighborsTransformer(n_neighbors=3, n_jobs=-1).fit(QUERIES).fit(ROWS)
    assert len(os.listdir(tmp_path)) == 1
    assert clone(fitted).get_params() == fitted.get_params()
    expected, sent = fitted.transform(QUERIES), pickle.dumps((fitted, QUERIES))
    del fitted
    gc.collect()
    assert not os.listdir(tmp_path)
    program = "import pickle, sys; t, x = pickle.load(sys.stdin.buffer); pickle.dump(t.transform(x), sys.stdout.buffer)"
    environment = os.environ | {"PYTHONPATH": str(Path(fastidx.__file__).parent.parent), "TMPDIR": str(tmp_path)}
    child = subprocess.run([sys.executable, "-c", program], input=sent, env=environment, capture_output=True)
    assert child.returncode == 0, child.stderr
    assert_same_graph(pickle.loads(child.stdout), expected)
    assert not os.listdir(tmp_path)


def test_dbscan_finds_the_same_clusters():
    rows = make_blobs(900, 8, centers=4, cluster_std=0.2, random_state=0)[0]
    ours, theirs = (
        make_pipeline(kind(n_neighbors=15), DBSCAN(eps=1.5, metric="precomputed")).fit_predict(rows)
        for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    assert ours.max() >= 3
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")
def test_tsne_keeps_neighbours_together():
    rows = load_digits().data[:200]
    tsne = TSNE(metric="precomputed", init="random", perplexity=10, max_iter=300, random_state=0)
    with threadpool_limits(1):  # OpenMP's spinning threads crawl on a busy machine
        embedded = make_pipeline(NeighborsTransformer(n_neighbors=32), tsne).fit_transform(rows)
    assert trustworthiness(rows, embedded) > 0.9


def test_scikit_learns_estimator_checks():
    results = check_estimator(NeighborsTransformer(), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}
