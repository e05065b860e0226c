import naive_hashing as naive
import numpy as np
import pytest

from fastidx.errors import InputError
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.products import all_products, pair_products, squared_norms
from fastidx.vectors.sparse import SparseRows
from fastidx.vectors.tt import TTTensors


def make(form, rng, rows, shape, rank):
    """A batch and its dense (rows, d) float64 form."""
    dtype = np.float64 if rank % 2 else np.float32
    if form == "cp":
        factors = naive.random_factors(rng, rows, shape, rank, dtype)
        return CPTensors(factors), naive.cp_dense(factors).reshape(rows, -1)
    if form == "tt":
        cores = naive.random_cores(rng, rows, shape, [rank + k % 2 for k in range(len(shape) - 1)], dtype)
        return TTTensors(cores), naive.tt_dense(cores).reshape(rows, -1)
    dense = rng.standard_normal((rows, np.prod(shape)))
    if form == "dense":
        return dense, dense
    dense *= rng.random(dense.shape) < 1 / np.arange(1, dense.shape[1] + 1)  # common columns and rare ones
    dense[rows // 2] = 0
    return SparseRows.from_dense(dense), dense


def assert_products(queries, rows, expected, rng):
    tolerance = {"rtol": 1e-11, "atol": 1e-11 * np.abs(expected).max()}
    np.testing.assert_allclose(all_products(queries, rows), expected, **tolerance)
    asked, named = np.sort(rng.integers(len(queries), size=300)), rng.integers(len(rows), size=300)
    np.testing.assert_allclose(pair_products(queries, rows, asked, named), expected[asked, named], **tolerance)


@pytest.mark.parametrize("query_form", ["cp", "tt", "dense"])
@pytest.mark.parametrize("row_form", ["cp", "tt"])
@pytest.mark.parametrize(
    ("shape", "query_rank", "row_rank"), [((7,), 2, 3), ((19, 3), 1, 5), ((3, 1, 4, 5), 6, 2), ((4, 4, 4), 4, 4)]
)
def test_factored_products_equal_dense_ones(query_form, row_form, shape, query_rank, row_rank):
    rng = np.random.default_rng(0)
    queries, dense_queries = make(query_form, rng, 7, shape, query_rank)
    rows, dense_rows = make(row_form, rng, 37, shape, row_rank)
    assert_products(queries, rows, dense_queries @ dense_rows.T, rng)
    np.testing.assert_allclose(squared_norms(rows), (dense_rows**2).sum(axis=1), rtol=1e-11)


@pytest.mark.parametrize("form", ["cp", "sparse"])
@pytest.mark.parametrize("query_count", [1, 50, 1100])
def test_products_over_many_blocks(form, query_count):
    rng = np.random.default_rng(1)
    queries, dense_queries = make(form, rng, query_count + 1, (20, 15), 2)
    rows, dense_rows = make(form, rng, 2100, (20, 15), 2)
    assert_products(queries, rows, dense_queries @ dense_rows.T, rng)
    np.testing.assert_allclose(squared_norms(rows), (dense_rows**2).sum(axis=1), rtol=1e-11)


def test_sparse_columns_that_share_their_low_bits_stay_apart():
    rng = np.random.default_rng(2)
    narrow, dense = make("sparse", rng, 60, (90,), 0)
    columns = np.sort((np.arange(30)[:, None] << 26 | np.array([5, 6, 63])).ravel())
    wide = SparseRows(narrow.indptr, columns[narrow.indices], narrow.values, 2**31 - 1)
    assert_products(wide[:20], wide, dense[:20] @ dense.T, rng)


@pytest.mark.parametrize("form", ["cp", "tt", "sparse"])
def test_identical_rows_agree_to_the_last_bit(form):
    rng = np.random.default_rng(3)
    queries, _ = make(form, rng, 40, (5, 6, 7), 3)
    rows = type(queries).concatenate([make(form, rng, 5, (5, 6, 7), 6)[0], queries])  # pads the ranks
    norms, numbers = squared_norms(queries), np.arange(40)
    np.testing.assert_array_equal(squared_norms(rows)[5:], norms)
    np.testing.assert_array_equal(all_products(queries, rows)[numbers, numbers + 5], norms)
    np.testing.assert_array_equal(pair_products(queries, rows, numbers, numbers + 5), norms)


def test_tensors_far_too_large_to_expand():
    rng = np.random.default_rng(4)
    factors = naive.random_factors(rng, 3, (32,) * 20, 1)
    cp, tt = CPTensors(factors), TTTensors([factor[:, None] for factor in factors])
    expected = np.prod([factor[..., 0].astype(float) @ factor[..., 0].astype(float).T for factor in factors], axis=0)
    for queries, rows in ((cp, cp), (cp, tt), (tt, cp), (tt, tt)):
        np.testing.assert_allclose(all_products(queries, rows), expected, rtol=1e-10)


@pytest.mark.parametrize("form", ["cp", "tt", "sparse"])
def test_empty_batches(form):
    rows, _ = make(form, np.random.default_rng(5), 4, (3, 4), 2)
    none = np.zeros(0, np.int64)
    assert squared_norms(rows[:0]).shape == pair_products(rows, rows, none, none).shape == (0,)
    assert all_products(rows[:0], rows).shape == (0, 4)
    assert all_products(rows, rows[:0]).shape == (4, 0)


def test_what_does_not_fit_is_refused():
    rng = np.random.default_rng(6)
    rows, dense = make("cp", rng, 4, (3, 4), 2)
    for queries in (make("tt", rng, 2, (4, 3), 2)[0], dense[:, :5], SparseRows.from_dense(dense)):
        with pytest.raises(InputError, match="cannot be compared"):
            all_products(queries, rows)
    with pytest.raises(IndexError):
        pair_products(rows, rows, np.array([0]), np.array([4]))
