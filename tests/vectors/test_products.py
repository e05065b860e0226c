import naive_hashing as naive
import naive_search
import numpy as np
import pytest

from fastidx.arrays import Nearest
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.metrics import METRICS
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.factored_products import expanded, push_all
from fastidx.vectors.products import measure_batch, measure_runs, runs_of, squared_norms
from fastidx.vectors.sparse import SparseRows
from fastidx.vectors.tt import TTTensors

SHAPES = [((7,), 2, 3), ((19, 3), 1, 5), ((3, 1, 4, 5), 6, 2), ((4, 4, 4), 4, 4), ((5, 40, 3), 9, 8)]


def make(form, rng, rows, shape, rank):
    """A batch and its dense (rows, d) float64 form."""
    dtype = np.float64 if rank % 2 else np.float32
    if form == "cp":
        factors = naive.random_factors(rng, rows, shape, rank, dtype)
        return CPTensors(factors), naive.cp_dense(factors).reshape(rows, -1)
    if form == "tt":
        cores = naive.random_cores(rng, rows, shape, [rank + k % 2 for k in range(len(shape) - 1)], dtype)
        return TTTensors(cores), naive.tt_dense(cores).reshape(rows, -1)
    dense = rng.standard_normal((rows, np.prod(shape))).astype(dtype).astype(np.float64)
    if form == "dense":
        return dense, dense
    dense *= rng.random(dense.shape) < 1 / np.arange(1, dense.shape[1] + 1)  # common columns and rare ones
    dense[rows // 2] = 0
    return SparseRows.from_dense(dense.astype(dtype)), dense


def assert_products(queries, rows, expected, rng):
    asked, named = np.sort(rng.integers(len(queries), size=300)), rng.integers(len(rows), size=300)
    found = -measure_batch(METRICS["dot"], queries, rows, asked, named)
    np.testing.assert_allclose(found, expected[asked, named], rtol=1e-11, atol=1e-11 * np.abs(expected).max())


def nearest_of_all(metric, queries, rows, k):
    nearest = Nearest.empty(len(queries), k)
    push_all(METRICS[metric], queries, rows, np.arange(len(rows)), nearest)
    sort_heaps(nearest)
    return nearest


@pytest.mark.parametrize("query_form", ["cp", "tt", "dense"])
@pytest.mark.parametrize("row_form", ["cp", "tt"])
@pytest.mark.parametrize(("shape", "query_rank", "row_rank"), SHAPES)
def test_factored_products_equal_dense_ones(query_form, row_form, shape, query_rank, row_rank):
    rng = np.random.default_rng(0)
    queries, dense_queries = make(query_form, rng, 7, shape, query_rank)
    rows, dense_rows = make(row_form, rng, 37, shape, row_rank)
    assert_products(queries, rows, dense_queries @ dense_rows.T, rng)
    np.testing.assert_allclose(squared_norms(rows), (dense_rows**2).sum(axis=1), rtol=1e-11)


@pytest.mark.parametrize("form", ["cp", "tt"])
@pytest.mark.parametrize(("shape", "_", "rank"), SHAPES)
def test_expansion(form, shape, _, rank):
    rows, dense = make(form, np.random.default_rng(0), 9, shape, rank)
    for dtype, tolerance in (np.float32, 1e-5), (np.float64, 1e-13):
        np.testing.assert_allclose(expanded(rows, dtype), dense, atol=tolerance * np.abs(dense).max())


@pytest.mark.parametrize("metric", ["l2", "cosine", "dot"])
@pytest.mark.parametrize("forms", [("cp", "cp"), ("tt", "tt"), ("tt", "cp"), ("dense", "tt")])
def test_giving_far_pairs_up_loses_no_neighbour(metric, forms):
    rng, shape = np.random.default_rng(1), (6, 3, 5, 4, 2)
    (queries, dense_queries), (rows, dense) = make(forms[0], rng, 30, shape, 2), make(forms[1], rng, 900, shape, 3)
    table, found = naive_search.distances(dense_queries, dense, metric), nearest_of_all(metric, queries, rows, 3)
    np.testing.assert_array_equal(found.positions, naive_search.nearest(table, 3))
    np.testing.assert_allclose(found.distances, np.sort(table)[:, :3], rtol=1e-9)


@pytest.mark.parametrize("form", ["cp", "tt", "sparse"])
def test_rows_in_batches_of_other_ranks_and_types(form):
    rng = np.random.default_rng(1)
    queries, dense_queries = make(form, rng, 20, (20, 15), 2)
    batches, dense = zip(*(make(form, rng, 30, (20, 15), rank) for rank in (2, 7, 4)), strict=True)
    asked, named = np.sort(rng.integers(20, size=300)), rng.integers(90, size=300)
    norms = np.concatenate(list(map(squared_norms, batches)))
    found = measure_runs(METRICS["l2"], queries, runs_of(batches), norms, asked, named)
    np.testing.assert_allclose(found, naive_search.distances(dense_queries, np.vstack(dense))[asked, named], atol=1e-9)


def test_sparse_columns_that_share_their_low_bits_stay_apart():
    rng = np.random.default_rng(2)
    narrow, dense = make("sparse", rng, 60, (90,), 0)
    columns = np.sort((np.arange(30)[:, None] << 26 | np.array([5, 6, 63])).ravel())
    wide = SparseRows(narrow.indptr, columns[narrow.indices], narrow.values, 2**31 - 1)
    assert_products(wide[:20], wide, dense[:20] @ dense.T, rng)


@pytest.mark.parametrize("form", ["cp", "tt", "sparse"])
def test_identical_rows_are_at_distance_zero(form):
    rng = np.random.default_rng(3)
    queries, _ = make(form, rng, 40, (5, 6, 7), 3)
    rows = type(queries).concatenate([make(form, rng, 5, (5, 6, 7), 6)[0], queries])  # pads the ranks
    np.testing.assert_array_equal(squared_norms(rows)[5:], squared_norms(queries))
    assert not measure_batch(METRICS["l2"], queries, rows, np.arange(40), np.arange(40) + 5).any()


def test_tensors_far_too_large_to_expand():
    rng = np.random.default_rng(4)
    factors = naive.random_factors(rng, 3, (32,) * 20, 1)
    cp, tt = CPTensors(factors), TTTensors([factor[:, None] for factor in factors])
    expected = np.prod([factor[..., 0].astype(float) @ factor[..., 0].astype(float).T for factor in factors], axis=0)
    for queries, rows in ((cp, cp), (cp, tt), (tt, cp), (tt, tt)):
        np.testing.assert_allclose(nearest_of_all("dot", queries, rows, 3).distances, np.sort(-expected), rtol=1e-10)


@pytest.mark.parametrize("form", ["cp", "tt", "sparse"])
def test_empty_batches_and_rows_that_are_not_there(form):
    rows, _ = make(form, np.random.default_rng(5), 4, (3, 4), 2)
    none = np.zeros(0, np.int64)
    assert squared_norms(rows[:0]).shape == measure_batch(METRICS["l2"], rows, rows, none, none).shape == (0,)
    with pytest.raises(IndexError):
        measure_batch(METRICS["l2"], rows, rows, np.array([0]), np.array([4]))
