"""The descent through a tree of centroids against NumPy."""

import naive_tree
import numpy as np
import pytest
from sketching import scores, sketched

from fastidx.ivf import centroid_tree
from fastidx.ivf.kmeans import KMeansPartitioner, default_buckets
from fastidx.kernels.cpu.encode.centroids import assign, centroid_rows
from fastidx.kernels.cpu.search.score import as_queries
from fastidx.kernels.cpu.search.tree import list_buckets, query_beam

rng = np.random.default_rng(0)


@pytest.fixture(params=[(1, 16, 1), (301, 32, 1), (1100, 80, 2), (40_000, 16, 3)], ids=str)
def grown(request):
    """(a tree, its reference, its leaves, some rows)."""
    count, width, levels = request.param
    leaves = sketched(rng.standard_normal((count, width)))
    tree = centroid_tree.grow_tree([leaves], False, rng, 1)._replace(beam=3)
    assert tree.levels == levels
    codes, scales, biases, _, children = tree.centroids
    reference = naive_tree.Tree(codes, scales, biases, children, tree.bounds, levels)
    return tree, reference, leaves, sketched(rng.standard_normal((131, width)))


def values(sketches):
    return sketches.codes * sketches.scales[:, None].astype(float)


def test_rows_get_the_two_buckets_of_a_beam_search(grown):
    tree, reference, _, rows = grown
    expected = np.array([reference.two_leaves(row, 3) for row in values(rows)])
    np.testing.assert_array_equal(assign(tree, 0, rows), expected[:, :1])
    np.testing.assert_array_equal(assign(tree, 0, rows, centroid_rows(tree)), expected)


def test_a_beam_as_wide_as_the_tree_finds_the_nearest_leaf(grown):
    tree, _, leaves, rows = grown
    np.testing.assert_array_equal(assign(tree._replace(beam=2000), 0, rows)[:, 0], scores(rows, leaves).argmin(axis=1))


@pytest.mark.parametrize("ordered", [0, 16])
def test_each_query_lists_as_many_of_the_best_leaves_as_it_wants(grown, ordered):
    tree, reference, leaves, rows = grown
    ranking = KMeansPartitioner(tree, 1, len(leaves.codes), False, False).prober().ranking._replace(own_first=False)
    counts = rng.choice([1, 17, 40, 350], len(rows.codes))
    probes = list_buckets(ranking, as_queries(rows, 0.0), counts, ordered)
    for row, count, listed in zip(values(rows), counts, np.split(probes.labels, probes.starts[1:-1]), strict=True):
        expected = reference.children[reference.slots_met(row, query_beam(3, count))][:count].tolist()
        expected += [-1] * (count - len(expected))
        assert listed[:ordered].tolist() == expected[:ordered] and sorted(listed) == sorted(expected)


def test_a_query_starts_with_the_bucket_that_it_would_get_as_a_row(grown):
    tree, _, leaves, rows = grown
    ranking = KMeansPartitioner(tree, 1, len(leaves.codes), False, False).prober().ranking
    probes = list_buckets(ranking, as_queries(rows, 0.0), np.full(len(rows.codes), 5), 5)
    np.testing.assert_array_equal(probes.labels[::5], assign(tree, 0, rows)[:, 0])


def test_buckets_without_a_row_in_view_are_never_listed(grown):
    tree, _, leaves, rows = grown
    densities = (np.arange(len(leaves.codes)) % 97 == 0).astype(np.float32)
    prober = KMeansPartitioner(tree, 1, len(densities), False, False).prober(0.01, lambda labels: densities)
    labels = list_buckets(prober.ranking, as_queries(rows, 0.0), np.full(len(rows.codes), 3), 3).labels
    assert (labels[::3] >= 0).all() and (labels[labels >= 0] % 97 == 0).all()


def test_the_beam_is_wider_where_the_tree_says_less_about_the_rows():
    def fitted(dimension):
        rows = np.pad(rng.standard_normal((6000, dimension)), [(0, 0), (0, 64 - dimension)])
        tree = centroid_tree.grow_tree([sketched(rows[:5000])], False, rng, 1)
        return centroid_tree.with_fitted_beam(tree, sketched(rows[5000:])).beam

    assert fitted(3) == 4 < 14 <= fitted(64)


def test_the_number_of_buckets_keeps_growing():
    assert [default_buckets(10**power, 192) for power in (1, 4, 7, 9)] == [1, 156, 25_298, 252_982]
