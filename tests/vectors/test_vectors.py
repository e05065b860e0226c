import subprocess
import sys

import naive_hashing as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import tensorly.random

from fastidx.errors import InputError
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.forms import FORMS, as_structured, form_of_arrow
from fastidx.vectors.sparse import SparseRows
from fastidx.vectors.tt import TTTensors


@pytest.fixture(params=[(form, dtype) for form in FORMS for dtype in (np.float32, np.float64)], ids=str)
def pair(request):
    """Nine rows and their dense form."""
    (form, dtype), rng = request.param, np.random.default_rng(0)
    if form == "cp":
        factors = naive.random_factors(rng, 9, (3, 5, 2), 4, dtype)
        return CPTensors(factors), naive.cp_dense(factors)
    if form == "tt":
        cores = naive.random_cores(rng, 9, (3, 5, 2), (2, 3), dtype)
        return TTTensors(cores), naive.tt_dense(cores)
    dense = (rng.standard_normal((9, 20)) * (rng.random((9, 20)) < 0.3)).astype(dtype)
    dense[[0, 4, 8]] = 0
    return SparseRows.from_dense(dense), dense


def assert_holds(rows, dense):
    assert rows.shape == dense.shape
    np.testing.assert_allclose(rows.to_dense(), dense, atol=1e-4)


def arrays_of(rows):
    return [rows.indices, rows.values] if rows.form == "sparse" else rows.parts


def test_rows_behave_like_their_dense_form(pair):
    rows, dense = pair
    chosen = [slice(None), slice(2, 7), slice(5, 2), slice(None, None, -2), np.array([8, 1, 1, -2]), np.arange(9) > 5]
    for some in [*chosen, np.zeros(0, int)]:
        assert_holds(rows[some], dense[some])
    assert_holds(type(rows).concatenate([rows[6:], rows[:0], rows[:3]]), np.concatenate([dense[6:], dense[:3]]))
    factors = np.linspace(-2, 2, 9)
    assert_holds(rows.scaled(factors), (dense.T * factors).T)
    assert_holds(rows.plus(rows[::-1]), dense + dense[::-1])
    assert rows.scaled(factors).dtype == rows.dtype
    assert np.flatnonzero(~rows.scaled(np.where(np.arange(9) == 5, np.nan, 1)).finite()).tolist() == [5]


def test_a_mapped_file_is_read_without_a_copy(pair, tmp_path):
    rows, dense = pair
    batch = pa.record_batch({"vector": rows.to_arrow()})
    with pa.ipc.new_file(tmp_path / "rows.arrow", batch.schema) as writer:
        writer.write_batch(batch)
    mapped = pa.memory_map(str(tmp_path / "rows.arrow")).read_buffer()
    column = pa.ipc.open_file(mapped).get_batch(0)["vector"]
    loaded = FORMS[form_of_arrow(column.type)].from_arrow(column[3:8])
    assert_holds(loaded, dense[3:8])
    assert loaded.dtype == rows.dtype
    assert all(np.shares_memory(array, np.frombuffer(mapped, np.uint8)) for array in arrays_of(loaded))
    assert_holds(type(rows).from_arrow(rows[:0].to_arrow(), rows.shape[1:]), dense[:0])


@pytest.mark.parametrize("store_schema", [True, False])
def test_parquet_round_trip(pair, tmp_path, store_schema):
    rows, dense = pair
    table = pa.table({"vector": rows.to_arrow()})
    pq.write_table(table, tmp_path / "rows.parquet", row_group_size=4, store_schema=store_schema)
    column = pq.read_table(tmp_path / "rows.parquet")["vector"]
    assert form_of_arrow(column.type) == rows.form
    assert_holds(type(rows).from_arrow(column), dense)
    assert_holds(type(rows).from_arrow(column[5:7]), dense[5:7])
    assert_holds(type(rows).from_arrow(column[:0], rows.shape[1:]), dense[:0])
    with pytest.raises(InputError):
        type(rows).from_arrow(column, (21,))


def test_layouts_written_by_hand():
    sparse = pa.array([{"indices": [3, 1, 3], "values": [1, 2, 4]}, {"indices": [], "values": []}])
    assert_holds(SparseRows.from_arrow(sparse, (4,)), np.array([[0, 2, 0, 5], [0, 0, 0, 0]]))
    cp = [{"factor_1": [[1], [2]], "factor_0": [[3]]}, {"factor_1": [[1, 1], [0, 2]], "factor_0": [[1, 5]]}]
    assert_holds(CPTensors.from_arrow(pa.array(cp)), np.array([[[3, 6]], [[6, 10]]]))
    tt = [{"core_0": [[[1], [2]]], "core_1": [[[3]]]}, {"core_0": [[[1, 0], [1, 1]]], "core_1": [[[2]], [[5]]]}]
    assert_holds(TTTensors.from_arrow(pa.array(tt)), np.array([[[3], [6]], [[2], [7]]]))
    assert CPTensors.from_arrow(pa.array([{"factor_0": [[1.0]]}, {"factor_0": [[None]]}])).finite().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("form", "values", "message"),
    [
        ("sparse", [{"dimension": 4, "indices": [4], "values": [1]}], "outside the dimension"),
        ("sparse", [{"dimension": 4, "indices": [-1], "values": [1]}], "outside the dimension"),
        ("sparse", [{"dimension": 4, "indices": [2**32], "values": [1]}], "outside the dimension"),
        ("sparse", [{"dimension": 4, "indices": [1, 2], "values": [1]}], "more or fewer"),
        ("sparse", [{"dimension": 4, "indices": [0.5], "values": [1]}], "must be integers"),
        ("sparse", [{"dimension": 4, "indices": [1], "values": ["a"]}], "where numbers belong"),
        ("sparse", [{"dimension": 4, "indices": [1], "values": [1]}, None], "null"),
        ("sparse", [{"dimension": size, "indices": [1], "values": [1]} for size in (4, 5)], "one dimension"),
        ("sparse", [{"indices": [1], "values": [1]}], "'dimension'"),
        ("cp", [{"factor_0": [[1], [2]]}, {"factor_0": [[1]]}], "one shape"),
        ("cp", [{"factor_0": [[1], None]}], "null list"),
        ("cp", [{"factor_0": [1, 2]}], "where a list belongs"),
        ("cp", [{"factor_1": [[1]]}], "expected the lists"),
        ("tt", [{"core_0": [[[1, 2]]]}], "start and end at 1"),
        ("tt", [[1.0]], "Arrow structs"),
    ],
)
def test_bad_layouts_are_refused(form, values, message):
    with pytest.raises(InputError, match=message):
        FORMS[form].from_arrow(pa.array(values))


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("offset", [-1, 10**12])
def test_damaged_offsets_are_refused(place, offset):
    rows = SparseRows.from_dense(np.eye(3))
    array = rows.to_arrow()
    rows.indptr[place] = offset  # the Arrow array shares this memory
    with pytest.raises(InputError, match="damaged"):
        SparseRows.from_arrow(array)


def test_other_arrow_types_have_no_form():
    others = [pa.list_(pa.float32()), pa.struct([]), pa.struct({"indices": pa.int32(), "values": pa.float32()})]
    assert [form_of_arrow(kind) for kind in others] == [None] * 3


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil"])
def test_scipy_input_is_sorted_and_left_unchanged(layout):
    matrix = scipy.sparse.csr_array(([1, 2, 4, 7], [3, 1, 3, 0], [0, 3, 3, 4]), (3, 5))
    rows = as_structured(matrix if layout == "csr" else matrix.copy().asformat(layout))
    assert (rows.indptr.tolist(), rows.indices.tolist(), rows.values.tolist()) == ([0, 2, 2, 3], [1, 3, 0], [2, 5, 7])
    assert matrix.indices.tolist() == [3, 1, 3, 0]


def test_tensorly_input():
    cp = [tensorly.random.random_cp((3, 4, 5), rank, normalise_factors=True, random_state=0) for rank in (2, 3)]
    tt = [tensorly.random.random_tt((3, 4, 5), [1, rank, 2, 1], random_state=0) for rank in (2, 3)]
    for tensors, form in ((cp, "cp"), (tt, "tt")):
        assert as_structured(tensors).form == form
        assert_holds(as_structured(tensors), np.array([tensor.to_tensor() for tensor in tensors]))
        assert_holds(as_structured(tensors[0]), tensors[0].to_tensor()[None])
    with pytest.raises(InputError, match="nothing else"):
        as_structured([cp[0], tt[0]])
    for other in (
        tensorly.random.random_tucker((3, 4), (2, 2), random_state=0),
        np.ones((2, 2)),
        [],
        [[1.0]],
        "rows.npy",
    ):
        assert as_structured(other) is None


@pytest.mark.parametrize(
    ("form", "parts", "message"),
    [
        (CPTensors, [], "takes a list"),
        (CPTensors, np.ones((2, 3, 4, 5)), "takes a list"),
        (CPTensors, [np.ones((3, 4))], "must be .rows, size, rank."),
        (CPTensors, [np.ones((2, 0, 1))], "has shape"),
        (CPTensors, [np.ones((2, 3, 1)), np.ones((3, 3, 1))], "has 3 rows"),
        (CPTensors, [np.ones((2, 3, 1)), np.ones((2, 3, 2))], "one rank"),
        (CPTensors, [np.ones((2, 3, 1), complex)], "real numbers"),
        (TTTensors, [np.ones((2, 1, 3, 2)), np.ones((2, 3, 3, 1))], "agree between neighbours"),
    ],
)
def test_bad_factors_are_refused(form, parts, message):
    with pytest.raises(InputError, match=message):
        form(parts)


def test_scaling_beyond_float32_is_shared_among_the_modes():
    tensors = CPTensors([np.ones((1, 32, 1), np.float32)] * 40).scaled(np.array([2.0**-201]))
    assert tensors.shape == (1, *[32] * 40)
    assert np.prod([float(factor[0, 0, 0]) for factor in tensors.factors]) == 2.0**-201


def test_containers_and_families_import_nothing_heavy():
    imports = "import sys, fastidx.vectors.forms, fastidx.hashing.family; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", imports], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numba", "scipy", "pyarrow.compute"} & set(loaded)
