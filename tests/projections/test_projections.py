import json
import math
import pickle

import naive_projections as naive
import numpy as np
import pytest
import scipy.sparse
from tensorly.cp_tensor import CPTensor

from fastidx.errors import CorruptIndexError, InputError
from fastidx.projections import CP, TRP, TT, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch, low_rank
from fastidx.projections.registry import projection_from_state
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.tt import TTTensors

SHAPE = (7, 5, 6, 3)
OF_SHAPE = [
    Gaussian(SHAPE, 71),
    CountSketch(SHAPE, 19, tables=3),
    HigherOrderCountSketch(SHAPE, 12, tables=3),
    HigherOrderCountSketch(SHAPE, 13, order=2),
    Hadamard(SHAPE, 37, tables=2),
    CP(SHAPE, 70),
    CP(SHAPE, 21, rank=5, entries="gaussian"),
    CP(SHAPE, 9, rank=2, order=3),
    TRP(SHAPE, 33, replicates=3, base="very-sparse"),
    TT(SHAPE, 67, rank=4),
    TT(SHAPE, 5, rank=6, entries="gaussian"),
    TT(SHAPE, 5, rank=1),
]
ODD = [
    Gaussian(1, 1),
    CountSketch(1, 1),
    CountSketch(1031, 256),
    CountSketch(100, 8, tables=51),
    HigherOrderCountSketch(9001, (5, 7, 3), tables=2),
    HigherOrderCountSketch(50, 7, order=1),
    HigherOrderCountSketch((40, 31, 2, 3), (4, 3, 2, 2), tables=2),
    CountSketch(40, 20_000),
    *(Hadamard(dimension, 21, rounds=3, tables=2) for dimension in (1, 3, 16, 17, 64, 100, 200)),
    Hadamard(128, 128, rounds=2),
    Hadamard(9001, 50),
    Hadamard(40_000, 9),
    CP(2053, 17, rank=3),
    CP(31, 3, rank=2, order=1),
    TT(2053, 17, rank=3, order=3),
    TT(31, 3, rank=2, order=1),
]


def gaussian(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def cp_tensors(count, shape, rank):
    return CPTensors([gaussian(count, length, rank, seed=mode) for mode, length in enumerate(shape)])


def tt_tensors(count, shape, ranks):
    ranks = (1, *ranks, 1)
    return TTTensors([gaussian(count, ranks[k], length, ranks[k + 1], seed=k) for k, length in enumerate(shape)])


def assert_close(actual, expected):
    assert actual.dtype == np.float32
    np.testing.assert_allclose(actual, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("projection", OF_SHAPE + ODD, ids=repr)
class TestEveryProjection:
    def test_dense_rows_match_the_definition(self, projection):
        rows = gaussian(37, *projection.shape)
        assert_close(projection.transform(rows), naive.project(projection.state(), rows))

    def test_sparse_rows_match_the_definition(self, projection):
        rows = gaussian(9, projection.dimension)
        rows *= np.random.default_rng(2).random(rows.shape) < np.linspace(0, 1, 9)[:, None] ** 4
        assert_close(projection.transform(scipy.sparse.csr_array(rows)), naive.project(projection.state(), rows))

    def test_a_row_does_not_depend_on_its_batch(self, projection):
        rows = gaussian(35, projection.dimension)
        singly = np.vstack([projection.transform(row) for row in rows])
        np.testing.assert_array_equal(projection.transform(rows, threads=1), singly)
        np.testing.assert_array_equal(projection.transform(rows, threads=3), singly)

    def test_state_and_pickle_restore_it(self, projection):
        state = projection.state()
        arrays = {name: value.copy() for name, value in state.items() if isinstance(value, np.ndarray)}
        for array in arrays.values():
            array.flags.writeable = False
        settings = json.loads(json.dumps({name: state[name] for name in state.keys() - arrays.keys()}))
        rows = gaussian(5, projection.dimension)
        for copy in (projection_from_state(settings | arrays), pickle.loads(pickle.dumps(projection))):
            np.testing.assert_array_equal(copy.transform(rows), projection.transform(rows))
        assert projection.nbytes == sum(array.nbytes for array in arrays.values())

    def test_no_rows_give_no_rows(self, projection):
        assert projection.transform(gaussian(0, projection.dimension)).shape == (0, projection.outputs)


@pytest.mark.parametrize("projection", OF_SHAPE, ids=repr)
@pytest.mark.parametrize(
    "tensors",
    [
        cp_tensors(5, SHAPE, 1),
        cp_tensors(19, SHAPE, 6),
        tt_tensors(5, SHAPE, (2, 7, 3)),
        tt_tensors(3, SHAPE, (5, 4, 1)),
    ],
    ids=["cp1", "cp6", "tt273", "tt541"],
)
def test_factored_rows_match_their_dense_form(projection, tensors):
    projected = projection.transform(tensors, threads=1)
    assert_close(projected, naive.project(projection.state(), tensors.to_dense()))
    np.testing.assert_array_equal(projection.transform(tensors[1:2]), projected[1:2])


@pytest.mark.parametrize(
    "make", [lambda s: CP(s, 40, 3), lambda s: TT(s, 40, 3), lambda s: HigherOrderCountSketch(s, 256)]
)
def test_tensors_too_large_to_be_dense_agree_in_both_forms(make):
    projection, tensors = make((32,) * 8), cp_tensors(3, (32,) * 8, 4)
    cores = [np.einsum("nia,ab->naib", factor, np.eye(4)) for factor in tensors.factors]
    trains = TTTensors([cores[0].sum(1, keepdims=True), *cores[1:-1], cores[-1].sum(3, keepdims=True)])
    assert_close(projection.transform(trains), projection.transform(tensors))


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: Gaussian((6, 5, 4), 32, seed),
        lambda seed: CountSketch((6, 5, 4), 32, seed, tables=2),
        lambda seed: HigherOrderCountSketch((6, 5, 4), 30, seed, tables=2),
        lambda seed: Hadamard((6, 5, 4), 32, seed, tables=2),
        lambda seed: Hadamard((6, 5, 4), 150, seed, rounds=3),
        lambda seed: CP((6, 5, 4), 32, 3, seed),
        lambda seed: TT((6, 5, 4), 32, 3, seed),
        lambda seed: TT((6, 5, 4), 32, 2, seed, "gaussian"),
        lambda seed: TRP((6, 5, 4), 32, 2, "sparse", seed),
        lambda seed: TRP((6, 5, 4), 32, 2, "very-sparse", seed),
    ],
)
def test_each_table_keeps_the_squared_norm_on_average(make):
    row = gaussian(120) + 0.5
    blocks = np.array([(p := make(seed)).transform(row).reshape(p.tables, p.size) for seed in range(400)])
    np.testing.assert_allclose((blocks**2).sum(axis=2).mean(axis=0), row @ row, rtol=0.08)


@pytest.mark.parametrize(("base", "density"), [("gaussian", 1), ("sparse", 1 / 3), ("very-sparse", 1 / 10)])
def test_base_maps_have_their_density(base, density):
    assert (TRP((100, 100), 200, base=base).weights != 0).mean() == pytest.approx(density, abs=0.01)


def test_a_tensorly_tensor_is_one_row():
    tensors = cp_tensors(1, SHAPE, 2)
    tensor = CPTensor((np.ones(2), [factor[0] for factor in tensors.factors]))
    assert_close(OF_SHAPE[-1].transform(tensor), OF_SHAPE[-1].transform(tensors))


def test_parameters_grow_with_the_sum_of_the_modes():
    assert HigherOrderCountSketch((64, 64, 3), 256, tables=2).nbytes == 2 * 131
    assert CP((64, 64, 3), 256, rank=2).nbytes == 4 * 256 * 2 * 131
    assert TT((64, 64, 3), 256, rank=4).nbytes == 4 * 256 * (64 * 4 + 64 * 16 + 3 * 4)


@pytest.mark.parametrize(("shape", "size", "sizes"), [((64, 64, 3), 256, (16, 16, 1)), ((4, 3), 12, (4, 3))])
def test_no_mode_gets_more_slots_than_indices(shape, size, sizes):
    assert HigherOrderCountSketch(shape, size).sizes == sizes


def test_vectors_fold_without_padding_where_they_factor():
    assert CP(12288, 1).modes == (96, 128)
    assert CP(32**8, 1, order=8).modes == (32,) * 8
    assert 2053 < math.prod(CP(2053, 1).modes) < 2100


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float16, ">f8"])
def test_any_real_array_is_converted(dtype):
    rows = np.random.default_rng(0).integers(0, 100, (20, *SHAPE))
    expected = OF_SHAPE[1].transform(rows.astype(np.float32))
    np.testing.assert_array_equal(OF_SHAPE[1].transform(np.asfortranarray(rows.astype(dtype))), expected)


@pytest.mark.parametrize("projection", OF_SHAPE, ids=repr)
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_bad_row_is_named(projection, value):
    rows = np.ones((20, projection.dimension))
    rows[13, -1] = value
    with pytest.raises(InputError, match="row 13 "):
        projection.transform(rows)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gaussian(0, 4), "shape"),
        (lambda: Gaussian((), 4), "modes"),
        (lambda: Gaussian(4, 2.5), "size"),
        (lambda: Gaussian(4, 4, seed=-1), "seed"),
        (lambda: Gaussian((32,) * 8, 4), "limit"),
        (lambda: CountSketch((32,) * 8, 4), "limit"),
        (lambda: Hadamard((32,) * 8, 4), "limit"),
        (lambda: Hadamard(4, 4, rounds=0), "rounds"),
        (lambda: HigherOrderCountSketch((4, 4), (2, 2, 2)), "each of the modes"),
        (lambda: CP(4, 4, entries="uniform"), "entries"),
        (lambda: TT(4, 4, rank=0), "rank"),
        (lambda: TRP(4, 4, replicates=0), "replicates"),
        (lambda: CP((2, 3), 4).transform(np.ones((5, 3, 2))), "shape"),
        (lambda: Gaussian(2, 4).transform([["a", "b"]]), "real numbers"),
        (lambda: Gaussian(2, 4).transform([[1, 2], [3]]), "one shape"),
        (lambda: CP(32**8, 4, order=4).transform(cp_tensors(1, (32,) * 8, 1)), "dense form"),
        (lambda: low_rank(np.ones((3, 9)), 4), "rank"),
        (lambda: low_rank(np.ones(9), 1), "rows and columns"),
    ],
)
def test_mistakes_are_one_line_input_errors(call, message):
    with pytest.raises(InputError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("change", [{"kind": "other"}, {"size": 2}, {"shape": [9]}])
def test_a_damaged_state_is_refused(change):
    with pytest.raises(CorruptIndexError):
        projection_from_state(CountSketch(100, 8).state() | change)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_low_rank_recovers_a_matrix_of_that_rank(form):
    matrix = gaussian(50, 4) @ gaussian(4, 91, seed=2)
    left, right = low_rank(form(matrix), 6, runs=2)
    assert_close(left @ right, matrix)


def test_averaging_runs_lowers_the_low_rank_error():
    matrix = gaussian(200, 5) @ gaussian(5, 400, seed=2) + 0.3 * gaussian(200, 400, seed=3)
    one, five = (np.linalg.norm(matrix - np.matmul(*low_rank(matrix, 8, runs=runs))) for runs in (1, 5))
    assert five < 0.9 * one
