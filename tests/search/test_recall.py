"""The requested recall and exact distances, on ordinary and on awkward data."""

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from promise import check

import fastidx
from fastidx.hashing.family import FAMILIES
from fastidx.hashing.lsh import LshPartitioner
from fastidx.ivf.model import BucketModel

ROWS, QUERIES = 12_000, 600
EVERYTHING, CLASSES = naive.clustered(ROWS + QUERIES, 96)


def split(rows):
    return rows[:-QUERIES], rows[-QUERIES:]


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
def test_requested_recall_is_delivered_without_an_exact_search(tmp_path, metric):
    rows, queries = split(EVERYTHING * np.random.default_rng(1).lognormal(0, 0.5, (len(EVERYTHING), 1)).astype("f4"))
    index = fastidx.build(rows, tmp_path / "index", metric=metric)
    for k, recall in (1, 0.9), (10, 0.9), (10, 0.99), (100, 0.95), (7, 0.8), (250, 0.9):
        check(index, rows, queries, metric, k, recall)
    hasty, careful = (index.search(queries, 10, recall=recall) for recall in (0.6, 0.99))
    assert naive.recall(naive.distances(queries, rows, metric), hasty.ids) < 0.95
    assert hasty.stats["scanned"] < careful.stats["scanned"] and hasty.stats["reranked"] < careful.stats["reranked"]


def with_outliers(rows):
    rows = rows.copy()
    rows[:ROWS:300] *= 1e6
    return rows


AWKWARD = {
    "offset": lambda rows: np.round(rows * 8) + np.float32(1e6),
    "float64 offset": lambda rows: rows.astype(float) * 1e-3 + 1e6,
    "huge": lambda rows: rows * np.float32(1e6),
    "tiny": lambda rows: rows * np.float32(1e-6),
    "near the top of float32": lambda rows: rows * np.float32(1e30),
    "outliers": with_outliers,
    "wide column": lambda rows: rows * np.float32([1000] + [1] * 95),
    "sorted by class": lambda rows: np.concatenate([rows[np.argsort(CLASSES[:ROWS])], rows[ROWS:]]),
    "two dimensions": lambda rows: rows[:, :2].copy(),
    "five copies of each": lambda rows: np.concatenate([rows[: ROWS // 5].repeat(5, axis=0), rows[ROWS:]]),
    "noise": lambda rows: np.random.default_rng(2).standard_normal(rows.shape, np.float32),
    "wider than the basis takes": lambda rows: np.tile(rows[-4000:], 23),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_values(tmp_path, name):
    rows, queries = split(AWKWARD[name](EVERYTHING))
    index = fastidx.build(rows, tmp_path / "index")
    check(index, rows, queries, most_scanned=None if name == "noise" else 0.5)
    assert check(index, rows, queries[:50], recall=1, most_scanned=None).stats["exact"] == 1
    assert index.info()["buckets"]["largest"] < len(rows) / 8


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("queries", [1, 70])
@pytest.mark.parametrize("name", ["offset", "outliers", "tiny"])
def test_exact_search_misses_nothing(tmp_path, metric, queries, name):
    rows, asked = split(AWKWARD[name](EVERYTHING)[-2500:])
    hits = fastidx.build(rows, tmp_path / "index", metric=metric).search(asked[:queries], 5, exact=True)
    expected = np.sort(naive.distances(asked[:queries], rows, metric))[:, :5]
    np.testing.assert_allclose(hits.distances, expected, rtol=1e-6, atol=2e-15)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "auto"])
def test_every_family_by_name_alone(tmp_path, name):
    rows, queries = split(EVERYTHING[-6600:])
    fastidx.build(rows, tmp_path / "index", family=name)
    index = fastidx.open(tmp_path / "index")
    check(index, rows, queries, recall=0.9)
    table = naive.distances(queries, rows)
    few, many = (naive.recall(table, index.search(queries, probes=probes, rerank=50).ids) for probes in (1, 200))
    assert index.info()["family"] == name and few + 0.1 < many and many > 0.7


@pytest.mark.parametrize("name", ["cs-srp", "cs-e2lsh", "cross-polytope", "voronoi"])
def test_many_tables(tmp_path, name):
    rows, queries = split(EVERYTHING)
    check(fastidx.build(rows, tmp_path / "index", family=fastidx.Family(name, tables=5)), rows, queries, recall=0.9)


def test_the_check_notices_hash_values_that_are_noise(tmp_path, monkeypatch):
    assign, rng = LshPartitioner.assign, np.random.default_rng(0)
    monkeypatch.setattr(LshPartitioner, "assign", lambda *arguments: rng.permutation(assign(*arguments)))
    rows, queries = split(EVERYTHING[-6600:])
    with pytest.raises(AssertionError, match="scanned"):
        check(fastidx.build(rows, tmp_path / "index", family="cs-srp"), rows, queries, recall=0.9)


def test_plain_scheme_reranks_exactly_the_rows_that_collide(tmp_path):
    rows = EVERYTHING[:3000]
    index = fastidx.build(rows, tmp_path / "index", family=fastidx.Family("cs-srp", tables=6, hashes=7))
    codes = pq.read_table(index.export(tmp_path / "export") / "codes.parquet").sort_by(
        [("id", "ascending"), ("table", "ascending")]
    )
    buckets = codes["bucket"].to_numpy().reshape(3000, 6)
    table = np.where((buckets[:40, None] == buckets).any(axis=2), naive.distances(rows[:40], rows), np.inf)
    np.testing.assert_array_equal(index.search(rows[:40], 20, probes=6, rerank=3000).ids, naive.nearest(table, 20))


def test_clumps_of_near_copies_do_not_fool_the_calibration(tmp_path):
    rows, queries = split(EVERYTHING)
    rows = rows[:3000].repeat(8, axis=0) + np.random.default_rng(6).normal(0, 0.01, (24_000, 96)).astype(np.float32)
    index = fastidx.build(rows, tmp_path / "index")
    for k in 1, 10, 100:
        check(index, rows, queries, k=k)
        check(index, rows, queries[:500], k=k)  # too few to check themselves


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_a_stored_row_finds_itself_however_much_its_sketch_leaves_out(tmp_path, metric):
    rng = np.random.default_rng(7)
    rows = np.hstack([EVERYTHING[:5000, :4], rng.normal(0, 0.01, (5000, 400)) * rng.random((5000, 1))])
    hits = fastidx.build(rows, tmp_path / "index", metric=metric).search(rows, 1, probes=1, rerank=1)
    assert hits.ids[:, 0].tolist() == list(range(5000))


@pytest.mark.parametrize(("metric", "tables"), [("l2", 1), ("cosine", 2), ("dot", 1)])
def test_centroids_found_through_a_tree(tmp_path, metric, tables):
    rows, queries = split(EVERYTHING + np.random.default_rng(8).normal(0, 0.2, EVERYTHING.shape).astype("f4"))
    family = fastidx.Family("voronoi", buckets=1500, tables=tables)
    index = fastidx.build(rows, tmp_path / "index", metric=metric, family=family)
    assert BucketModel.of(index._view).partitioner.tree.levels == 2
    check(index, rows, queries, metric)
    if metric != "dot":
        assert index.search(rows, 1, probes=1, rerank=1).ids[:, 0].tolist() == list(range(ROWS))


def test_copies_give_all_k_hits_in_insertion_order(tmp_path):
    for copies in 100, 400:
        rows = np.tile(EVERYTHING[:10], (copies, 1))
        index = fastidx.build(rows, tmp_path / str(copies))
        for options in {}, {"probes": 1, "rerank": 5}:
            hits = index.search(rows[:10], 200, **options)
            assert (hits.counts == 200).all()
            np.testing.assert_array_equal(hits.ids[:, :100], np.arange(10)[:, None] + np.arange(0, 1000, 10))


def test_order_of_ties_depends_on_neither_k_nor_threads(tmp_path):
    grid = np.indices((15, 15, 15)).reshape(3, -1).T.astype(np.float32)
    index, expected = fastidx.build(grid, tmp_path / "index"), naive.nearest(naive.distances(grid[::40], grid), 30)
    for k, threads in (3, 1), (10, 2), (30, 3):
        for options in {"exact": True}, {"probes": 30, "rerank": 200}:
            np.testing.assert_array_equal(index.search(grid[::40], k, threads=threads, **options).ids, expected[:, :k])


def test_zero_vectors_are_at_cosine_distance_one(tmp_path):
    rows, queries = (part.copy() for part in split(EVERYTHING))
    rows[::7] = queries[0] = 0
    hits = check(fastidx.build(rows, tmp_path / "index", metric="cosine"), rows, queries, "cosine")
    assert hits.ids[0].tolist() == list(range(10)) and (hits.distances[0] == 1).all()


def test_recall_holds_while_an_index_grows_a_hundredfold(tmp_path):
    rows, queries = split(EVERYTHING)
    index = fastidx.build(rows[:120], tmp_path / "index")
    for start in range(120, ROWS, 540):
        index.add(rows[start : start + 540])
    check(index, rows, queries)
    assert index.info()["buckets"]["count"] > 20


@pytest.mark.parametrize("share", [0.05, 1])
def test_recall_holds_for_rows_from_another_distribution(tmp_path, share):
    rows, queries = split(EVERYTHING)
    others, other_queries = split(naive.clustered(int(share * ROWS) + QUERIES, 96, seed=5)[0] + np.float32(0.4))
    index = fastidx.build(rows, tmp_path / "index")
    index.add(others)
    for most_scanned in None, 0.5:  # until they are fitted again, the sketches say little about the new rows
        for asked in queries, other_queries:
            check(index, np.concatenate([rows, others]), asked, most_scanned=most_scanned)
        index.compact()


def test_recall_holds_after_deleting_nine_in_ten(tmp_path):
    rows, queries = split(naive.clustered(40_000, 96)[0])
    index, ids = fastidx.build(rows, tmp_path / "index"), np.arange(len(rows))
    for remainder in range(1, 10):
        index.delete(ids[remainder::10])
    check(index, rows[::10], queries, ids=ids[::10])


def test_recall_holds_under_filters(tmp_path):
    everything, classes = naive.clustered(60_000 + QUERIES, 64, clusters=6)
    (rows, queries), lots = split(everything), np.random.default_rng(3).permutation(60_000) / 60_000
    columns = {"vector": pa.FixedSizeListArray.from_arrays(rows.ravel(), 64), "lot": lots, "class": classes[:60_000]}
    index = fastidx.build(pa.table(columns), tmp_path / "index", keep=["lot", "class"])
    for share in 0.5, 0.01, 0.0001:
        ids = np.flatnonzero(lots < share)
        check(
            index,
            rows[ids],
            queries,
            k=min(10, len(ids)),
            ids=ids,
            most_scanned=0.5 if share > 0.1 else None,
            where=pc.field("lot") < share,
        )
    for count in 1, 100:
        plain, filtered = (index.search(queries[:count], where=where).stats for where in (None, "lot < 0.5"))
        assert filtered["scanned"] < 3 * plain["scanned"]
    assert index.search(queries, where=pc.field("lot") < 0.0001).counts.tolist() == [6] * QUERIES
    ids, strangers = np.flatnonzero(classes[:60_000] == 0), queries[classes[60_000:] != 0]
    for asked in strangers, strangers[:30]:
        check(index, rows[ids], asked, ids=ids, most_scanned=None, where=pc.field("class") == 0)
