"""An exact search that rules rows out by their sketches loses none."""

import naive_search as naive
import numpy as np
import pytest
from test_recall import AWKWARD, EVERYTHING, split

import fastidx
from fastidx.arrays import Nearest
from fastidx.ivf.bounds import search_by_bounds, sure_limits


def with_zeros(rows):
    return rows * (np.arange(len(rows)) % 50 > 0)[:, None]


CASES = {name: make for name, make in AWKWARD.items() if name != "wider than the basis takes"} | {"zeros": with_zeros}


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("name", CASES)
def test_no_row_scores_above_the_limit_for_its_distance(tmp_path, name, metric):
    rows = CASES[name](EVERYTHING)[:900]
    queries = np.concatenate([rows[:20], rows[20:40] * 1.001, rows[-20:]]).astype(rows.dtype)
    view = fastidx.build(rows[:-20], tmp_path / "index", metric=metric)._searcher(1).view
    stored, asked = (view.quantizer.sketch(part) for part in (rows[:-20], queries))
    left, right = (np.column_stack([s.codes * s.scales[:, None].astype(float), s.residuals]) for s in (stored, asked))
    scores = stored.norms[:, None] - 2 * left @ right.T
    assert (scores <= sure_limits(view, naive.distances(queries, rows[:-20], metric).T, asked)).all()


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_sketches_settle_ordinary_queries_and_a_product_the_rest(tmp_path, metric):
    rows, queries = split(np.tile(EVERYTHING, 4))
    rows[100:3000], queries[40], queries[41] = rows[0], rows[0], 0  # more ties than a list holds
    index = fastidx.build(rows, tmp_path / "index", metric=metric)
    index.delete(range(5000, 6000))
    table = naive.distances(queries, rows, metric)
    table[:, 5000:6000] = np.inf

    answered = search_by_bounds(index._searcher(2), queries, np.inf, Nearest.empty(len(queries), 10))
    assert answered.mean() > 0.9 and answered[41] == (metric == "l2")
    hits = index.search(queries, 10, exact=True)
    np.testing.assert_allclose(hits.distances, np.sort(table)[:, :10], rtol=1e-5, atol=1e-6)
    assert hits.ids[40].tolist() == [0, *range(100, 109)]

    radius = float(np.median(hits.distances[:, 3]))
    found = index.range_search(queries, radius, exact=True)
    assert (table <= radius * 0.99999).sum() <= len(found) <= (table <= radius * 1.00001).sum()


def test_sketches_that_settle_nothing_are_given_up(tmp_path):
    rows = np.random.default_rng(3).standard_normal((6100, 1200), np.float32)
    index = fastidx.build(rows[100:], tmp_path / "index")
    assert not search_by_bounds(index._searcher(2), rows[:100], np.inf, Nearest.empty(100, 5)).any()
    expected = naive.nearest(naive.distances(rows[:100], rows[100:]), 5)
    np.testing.assert_array_equal(index.search(rows[:100], 5, exact=True).ids, expected)
