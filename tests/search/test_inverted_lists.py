"""Sparse rows in inverted lists."""

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import assert_same, manifest_of

import fastidx

METRICS = ["l2", "cosine", "dot", "hamming", "jaccard"]


def texts(count, seed=0, signed=False, columns=600):
    """Dense rows like TF-IDF: a few columns are in most rows and weigh little. Some rows are empty."""
    rng, ranks = np.random.default_rng(seed), np.arange(1, columns + 1)
    used = rng.random((count, columns)) < rng.uniform(0, 1.6, (count, 1)) / ranks
    values = np.log1p(ranks) * (rng.standard_normal(used.shape) if signed else rng.integers(1, 3, used.shape))
    return (used * values).astype(np.float32)


def sparse(rows):
    return scipy.sparse.csr_array(rows)


def table_of(rows, **columns):
    listed = [{"dimension": len(row), "indices": np.flatnonzero(row), "values": row[row != 0]} for row in rows]
    return pa.table({**columns, "vector": listed})


def assert_nearest(hits, table):
    np.testing.assert_allclose(hits.distances, np.sort(table)[:, : hits.ids.shape[1]], rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose(hits.distances, np.take_along_axis(table, hits.ids, 1), rtol=1e-9, atol=1e-6)
    assert (np.diff(np.sort(hits.ids)) > 0).all()


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("metric", METRICS)
def test_every_search_is_exact(tmp_path, metric, signed):
    rows, queries = texts(5000, 0, signed), texts(200, 1, signed)
    index, table = (
        fastidx.build(sparse(rows), tmp_path / "index", metric=metric),
        naive.distances(queries, rows, metric),
    )
    assert index.info()["sketch_width"] == 0
    for k in 1, 10, 300:
        assert_nearest(hits := index.search(sparse(queries), k), table)
        assert hits.stats["exact"] == 1
    assert_same(index.search(queries, probes=1, rerank=10, memory="1MB"), index.search(queries, threads=1))


@pytest.mark.parametrize("metric", ["hamming", "jaccard", "cosine", "dot"])
def test_ties_go_to_the_earliest_rows(tmp_path, metric):
    rows = np.eye(3000, dtype=np.float32)[np.arange(6000) % 2999]
    queries = np.vstack([np.eye(3000)[[5, 2500, 2999]], np.zeros(3000)])
    hits = fastidx.build(sparse(rows), tmp_path / "index", metric=metric, memory="1MB").search(queries, 5)
    np.testing.assert_array_equal(hits.ids, naive.nearest(naive.distances(queries, rows, metric), 5))


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("scales", [(1e-30, 1e-30), (1e30, 1e30), (1e20, 1e-20), (1e-20, 1e20)])
def test_values_of_any_size(tmp_path, metric, scales):
    sizes = 10.0 ** np.random.default_rng(0).integers(-5, 5, (3000, 1))
    rows, queries = texts(3000, signed=True) * sizes * scales[0], texts(50, 1, signed=True).astype(float) * scales[1]
    hits = fastidx.build(sparse(rows), tmp_path / "index", metric=metric).search(queries)
    expected = np.sort(naive.distances(queries, rows, metric))[:, :10]
    np.testing.assert_allclose(hits.distances, expected, rtol=1e-7, atol=1e-14 * (metric == "cosine"))


def test_more_rows_than_one_slab_holds(tmp_path):
    rows, queries = texts(70_000, columns=150), texts(60, 1, columns=150)
    index = fastidx.build(sparse(rows), tmp_path / "index", metric="cosine")
    assert_nearest(index.search(queries), naive.distances(queries, rows, "cosine"))


@pytest.mark.parametrize("metric", ["cosine", "jaccard"])
def test_filters_keys_and_changes(tmp_path, metric):
    rows, queries, shops = texts(4000), texts(80, 1), np.arange(4000) % 40
    index = fastidx.build(table_of(rows[:3000], shop=shops[:3000]), tmp_path / "index", metric=metric, keep="shop")
    index.add(table_of(rows[3000:], shop=shops[3000:]))
    index.delete(range(0, 4000, 7))
    table = naive.distances(queries, rows, metric) + np.where(np.arange(4000) % 7, 0, np.inf)
    for _ in range(2):
        assert_nearest(index.search(queries), table)
        for most in 1, 39:
            assert_nearest(index.search(queries, where=f"shop < {most}"), np.where(shops < most, table, np.inf))
        asked, own = table_of(queries, shop=shops[:80]), shops[:80, None] == shops
        assert_nearest(index.search(asked, same="shop"), np.where(own, table, np.inf))
        assert_nearest(index.search(asked, different="shop"), np.where(own, np.inf, table))
        index.compact()


@pytest.mark.parametrize(("metric", "radius"), [("cosine", 0.0513), ("jaccard", 0.21)])
def test_joins_and_dedup(tmp_path, metric, radius):
    rows = texts(2500)
    index, table = fastidx.build(sparse(rows), tmp_path / "index", metric=metric), naive.distances(rows, rows, metric)
    pairs = index.pairs(radius).to_pydict()
    assert set(zip(pairs["left"], pairs["right"], strict=True)) == naive.close_pairs(rows, radius, metric)
    np.testing.assert_allclose(
        np.reshape(index.knn_graph(3)["distance"], (-1, 3)), np.sort(table + 9 * np.eye(2500))[:, :3], atol=1e-9
    )
    assert index.range_search(rows[:50], radius).num_rows == (table[:50] <= radius).sum()
    fastidx.deduplicate(table_of(rows, row=np.arange(2500)), tmp_path / "kept.parquet", radius=radius, metric=metric)
    kept = np.flatnonzero((naive.representatives(table, radius) == np.arange(2500)) | ~rows.any(axis=1))
    assert pq.read_table(tmp_path / "kept.parquet")["row"].to_pylist() == kept.tolist()


def test_export_lists_the_columns_as_buckets(tmp_path):
    rows = texts(300)
    index = fastidx.build(sparse(rows), tmp_path / "index")
    index.delete([3])
    rows[3], folder = 0, index.export(tmp_path / "export")
    codes, buckets = (pq.read_table(folder / f"{name}.parquet").to_pydict() for name in ("codes", "buckets"))
    assert sorted(zip(codes["id"], codes["bucket"], strict=True)) == list(zip(*np.nonzero(rows), strict=True))
    assert buckets["size"] == [size for size in np.count_nonzero(rows, axis=0) if size]
    assert index.info()["buckets"]["largest"] == max(buckets["size"])


def test_full_rows_get_sketches_as_well(tmp_path):
    rows, _ = naive.clustered(6200, 64)
    index = fastidx.build(sparse(rows[:6000]), tmp_path / "index")
    assert {"postings", "sketches"} <= set(manifest_of(index.path)["segments"][0]["files"])
    table, hits = naive.distances(rows[6000:], rows[:6000]), index.search(rows[6000:])
    assert hits.stats["exact"] < 0.1 and naive.recall(table, hits.ids) > 0.93
    assert_nearest(index.search(rows[6000:], exact=True), table)


def test_a_value_that_is_no_number_is_refused_in_a_set(tmp_path):
    with pytest.raises(fastidx.InputError, match="row 1: the vector holds NaN"):
        fastidx.build(sparse([[1, 0], [np.nan, 2]]), tmp_path / "index", metric="jaccard")
