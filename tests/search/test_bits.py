"""Packed bits under the Hamming and Jaccard distances."""

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lifecycle import assert_same, table_of

import fastidx

RADII = {"hamming": 14, "jaccard": 0.2}


def signs(count, width=136):
    """Booleans with clusters, and with sets of many sizes."""
    return naive.clustered(count, width)[0] > np.random.default_rng(0).uniform(-0.05, 0.15, (count, 1))


def packed(bits):
    return np.packbits(bits, axis=1)


@pytest.mark.parametrize(("metric", "family"), [("hamming", "auto"), ("jaccard", "auto"), ("hamming", "srp")])
def test_recall_and_distances(tmp_path, metric, family):
    rows, queries = np.split(signs(20_600), [20_000])
    fastidx.build(packed(rows), tmp_path / "index", metric=metric, family=family)
    index, table = fastidx.open(tmp_path / "index"), naive.distances(queries, rows, metric)
    hits = index.search(packed(queries))
    assert naive.recall(table, hits.ids) >= 0.94 and hits.stats["scanned"] < 0.7 * len(rows)
    np.testing.assert_array_equal(hits.distances, np.take_along_axis(table, hits.ids, 1))
    assert_same(index.search(packed(queries), memory="1MB"), hits)
    assert not index.search(packed(rows[:100]), 1).distances.any()


@pytest.mark.parametrize("metric", list(RADII))
@pytest.mark.parametrize("size", [1, 8, 21, 48, 300, 4096])
def test_exact_search_at_any_width(tmp_path, metric, size):
    rng = np.random.default_rng(size)
    rows, queries = (rng.random((count, 8 * size)) < rng.random((count, 1)) for count in (700, 20))
    rows[[3, 500]], rows[4], queries[0], queries[1] = False, True, False, True
    index, table = (
        fastidx.build(packed(rows), tmp_path / "index", metric=metric),
        naive.distances(queries, rows, metric),
    )
    for options in {"exact": True}, {"probes": 999, "rerank": 700}:
        hits = index.search(packed(queries), 7, **options)
        np.testing.assert_array_equal(hits.ids, naive.nearest(table, 7))
        np.testing.assert_array_equal(hits.distances, np.sort(table)[:, :7])


@pytest.mark.parametrize(("metric", "radius"), RADII.items())
def test_joins_keys_and_changes(tmp_path, metric, radius):
    rows, shops = signs(6000), np.arange(6000) % 9
    rows[5000:] = rows[:1000] ^ (np.random.default_rng(1).random((1000, 136)) < 0.04)
    index = fastidx.build(
        table_of(packed(rows[:4000]), shop=shops[:4000]), tmp_path / "index", metric=metric, keep="shop"
    )
    index.add(table_of(packed(rows[4000:]), shop=shops[4000:]))
    true, pairs = naive.close_pairs(rows, radius, metric), index.pairs(radius).to_pydict()
    found = set(zip(pairs["left"], pairs["right"], strict=True))
    assert found <= true and len(found) >= 0.94 * len(true) > 500
    assert index.pairs(radius, exact=True).num_rows == len(true)
    table = naive.distances(rows[:500], rows, metric)
    graph = np.reshape(index.knn_graph(5)["neighbor"], (-1, 5))[:500]
    assert naive.recall(table + 999 * np.eye(500, 6000), graph) >= 0.93
    hits = index.search(table_of(packed(rows[:500]), shop=shops[:500]), same="shop")
    assert naive.recall(np.where(shops[:500, None] == shops, table, np.inf), hits.ids) >= 0.94
    index.delete(range(1000))
    index.compact()
    assert (
        index.search(packed(rows[:500]), exact=True).ids.tolist()
        == (naive.nearest(table[:, 1000:], 10) + 1000).tolist()
    )
    assert index.get([1000])["vector"].to_pylist() == packed(rows[1000:1001]).tolist()


def test_bytes_in_any_container(tmp_path):
    rows = packed(signs(50))
    np.savetxt(tmp_path / "rows.csv", rows, "%d", ",")
    blobs = pa.table({"name": list(map(str, range(50))), "hash": [row.tobytes() for row in rows]})
    pq.write_table(blobs, tmp_path / "blobs.parquet")
    expected = fastidx.build(rows, tmp_path / "plain", metric="hamming").search(rows)
    sources = (
        rows.view(np.int8),
        rows.astype(np.float32),
        rows.tolist(),
        tmp_path / "rows.csv",
        tmp_path / "blobs.parquet",
    )
    for number, source in enumerate(sources):
        index = fastidx.build(source, tmp_path / str(number), metric="hamming")
        assert_same(index.search(source), expected)
        assert index.info()["dtype"] == "uint8"
    counts = fastidx.deduplicate(pa.concat_tables([blobs] * 2), tmp_path / "kept.parquet", radius=0, metric="hamming")
    assert counts["dropped"] == 50 and pq.read_table(tmp_path / "kept.parquet").to_pydict() == blobs.to_pydict()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.array([[1.0, 2], [0.5, 3]]), r"row 1: the row is not packed bits.*numpy.packbits"),
        (np.array([[1, 2], [300, 4]]), "row 1: .*view wider integers as numpy.uint8"),
        (np.zeros((2, 5000), np.uint8), "5,000 bytes, above the limit of 4,096"),
        (fastidx.CPTensors([np.ones((2, 3, 1))]), "holds cp rows, but hamming takes packed bits or sparse rows"),
    ],
)
def test_what_is_not_bits_is_refused(tmp_path, rows, message):
    with pytest.raises(fastidx.InputError, match=message):
        fastidx.build(rows, tmp_path / "index", metric="hamming")


def test_float_queries_are_refused(tmp_path):
    index = fastidx.build(packed(signs(20)), tmp_path / "index", metric="jaccard")
    with pytest.raises(fastidx.InputError, match="not packed bits"):
        index.search(np.full(17, 0.5, np.float32))
