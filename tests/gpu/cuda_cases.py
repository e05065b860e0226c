"""What must hold on a GPU or its simulator. test_cuda.py runs this file in a process of its own."""

import json
import os
import pickle
from pathlib import Path

import naive_hashing
import naive_projections
import numpy as np
import pytest
import scipy.sparse
import taking_turns

import fastidx
from fastidx import Family, Hasher, InputError
from fastidx.arrays import Sketches
from fastidx.gpu.maps import ChainMap
from fastidx.gpu.pipeline import HostRows, projected_chunks, results
from fastidx.hashing.lsh import HashTables, LshPartitioner
from fastidx.ivf import centroid_tree
from fastidx.ivf.kmeans import KMeansPartitioner
from fastidx.ivf.model import BucketModel
from fastidx.kernels.cpu.encode.centroids import assign
from fastidx.kernels.cuda.runtime import Lane, upload
from fastidx.metrics import METRICS
from fastidx.projections import CP, TRP, TT, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch
from fastidx.quantizers.preprocessor import Preprocessor
from fastidx.quantizers.quantizer import PcaQuantizer
from fastidx.quantizers.reducers import fit_reducer

# Labels wrap around on purpose, and the simulator's NumPy scalars say so.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered in scalar")
ROUNDING = 1e-4
if os.environ.get("NUMBA_ENABLE_CUDASIM") == "1":
    taking_turns.install()


@pytest.fixture(scope="module", autouse=True)
def launches():
    """Note the types that each kernel is launched with, so that exactly those can be compiled."""
    noted, launch = [], Lane.launch

    def noted_launch(lane, kernel, blocks, *arguments):
        kinds = tuple((np.dtype(getattr(a, "dtype", type(a))).name, getattr(a, "ndim", 0)) for a in arguments)
        noted.append((f"{kernel.py_func.__module__}.{kernel.py_func.__name__}", kinds))
        launch(lane, kernel, blocks, *arguments)

    Lane.launch = noted_launch
    yield noted
    Lane.launch = launch
    if path := os.environ.get("FASTIDX_TEST_LAUNCHES"):
        Path(path).write_text(json.dumps(sorted(set(noted))))


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def assert_projects(projection, rows, projected):
    expected = naive_projections.project(projection.state(), rows)
    np.testing.assert_allclose(projected, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("count", "kind", "shape", "options"),
    [
        (35, Gaussian, 37, {"size": 67}),
        (35, CountSketch, 70, {"size": 5, "tables": 3}),
        (2, CountSketch, 70, {"size": 3, "tables": 20}),
        (2, CountSketch, 150, {"size": 131, "tables": 2}),
        (3, HigherOrderCountSketch, (5, 7, 3), {"size": (2, 3, 2), "tables": 2}),
        (3, HigherOrderCountSketch, 67, {"size": 6, "order": 3}),
        (3, CP, (5, 3, 3), {"size": 7, "rank": 3}),
        (3, CP, 11, {"size": 5, "rank": 2, "order": 1}),
        (3, TRP, 37, {"size": 7, "replicates": 2, "base": "sparse"}),
        (3, TT, (2, 3, 2, 3), {"size": 7, "rank": 3}),
        (3, Hadamard, 1, {"size": 2}),
        (3, Hadamard, 13, {"size": 21, "tables": 2, "rounds": 2}),
        (5, Hadamard, 1000, {"size": 9}),
        (2, Hadamard, 4100, {"size": 9}),
    ],
)
def test_projections_match_their_matrices(count, kind, shape, options):
    projection = kind(shape, **options, device="cuda")
    rows = normal(count, *projection.shape)
    assert_projects(projection, rows, projection.transform(rows))


def test_long_hadamard_transforms_with_several_rounds_and_stacks_match_the_cpu():
    rows, options = normal(1, 4100), {"shape": 4100, "size": 8195, "rounds": 2}
    expected = Hadamard(**options).transform(rows)
    np.testing.assert_allclose(Hadamard(**options, device="cuda").transform(rows), expected, atol=ROUNDING)


@pytest.mark.parametrize("kind", [CP, TT])
def test_panels_may_start_in_the_middle_of_a_mode(kind):
    projection, rows, lane = kind((3, 4, 3), 5, 2), normal(2, 36), Lane()
    projected = lane.fetch(ChainMap(projection.cores, 2, kind is CP, 36, panel_values=5 * 2 * 13)(lane, upload(rows)))
    lane.finish()
    assert_projects(projection, rows, projected)


def test_results_do_not_depend_on_the_chunks():
    projection, rows = Gaussian(9, 5, device="cuda"), normal(14, 9)
    chunks = projected_chunks(projection._on_gpu, rows, 2, chunk_bytes=3 * 4 * (9 + 5))
    parts = {span.start: projected.copy() for span, projected in chunks}
    assert list(parts) == [0, 3, 6, 9, 12]
    np.testing.assert_array_equal(np.concatenate(list(parts.values())), projection.transform(rows))


def test_rows_of_any_type_layout_and_number_are_taken():
    projection, rows = CountSketch((3, 2), 4, device="cuda"), np.arange(24).reshape(2, 3, 4).T
    assert_projects(projection, rows, projection.transform(rows))
    assert projection.transform(rows[:0]).shape == (0, 4)


@pytest.mark.parametrize("bad", [np.nan, 1e300])
def test_a_bad_row_is_named(bad):
    rows = np.ones((19, 6))
    rows[17, 4] = bad
    with pytest.raises(InputError, match="row 17 holds"):
        CountSketch(6, 3, device="cuda").transform(rows)
    with pytest.raises(InputError, match="row 17 holds"):
        Hasher(Family("cs-e2lsh", tables=1, hashes=11, width=1.0), 6, device="cuda").codes(rows)


@pytest.mark.parametrize(
    "family",
    [
        Family("srp", tables=2, hashes=5),
        Family("cs-e2lsh", tables=2, hashes=5, width=0.7),
        Family("cross-polytope", tables=1, hashes=3, dimension=4),
        Family("fast-cross-polytope", tables=2, hashes=1, dimension=19, reduced_dimension=4),
        Family("discrete-cross-polytope", tables=1, hashes=2, dimension=3, reduced_dimension=8),
    ],
    ids=lambda family: family.name,
)
def test_codes_follow_their_definitions_except_at_a_boundary(family):
    hasher, rows = Hasher(family, 13, device="cuda"), normal(11, 13)
    functions = hasher._functions
    values = naive_projections.project(functions.projection.state(), rows)
    if functions.lifts is not None:
        values = np.einsum("ncr,crd->ncd", values.reshape(len(rows), len(functions.lifts), -1), functions.lifts)
    if family.dimension:
        values = values.reshape(len(rows), -1, family.dimension)
        expected, margins = naive_hashing.vertex_codes(values), np.diff(np.sort(np.abs(values)))[..., -1]
    elif family.width:
        positions = values * functions.projection.size**0.5 / family.width + functions.offsets
        expected, margins = np.floor(positions), np.abs(positions - positions.round())
    else:
        expected, margins = naive_hashing.sign_codes(values), np.abs(values)
    clear = margins > ROUNDING
    assert clear.mean() > 0.9
    np.testing.assert_array_equal(hasher.codes(rows).reshape(expected.shape)[clear], expected[clear])


@pytest.mark.parametrize(
    "family",
    [
        Family("srp", tables=1, hashes=19),
        Family("e2lsh", tables=1, hashes=19, width=1.0),
        Family("dense-cross-polytope", tables=1, hashes=1, dimension=19),
    ],
    ids=lambda family: family.name,
)
def test_rules_break_ties_and_saturate_as_on_the_cpu(family):
    functions, values, lane = Hasher(family, 3)._functions, np.zeros((3, 19), np.float32), Lane()
    values[1, [7, 9, 15]], values[2, [3, 11]] = (-2, 2, 2), (1e30, -1e30)
    codes = lane.fetch(functions.on_device().codes(lane, upload(values)))
    lane.finish()
    np.testing.assert_array_equal(codes, functions.rule.codes(values))


def fitted_encoder(metric, sample, family):
    """With the narrowest basis that there can be, of random directions: the simulator is slow."""
    random, preprocessor = np.random.default_rng(0), Preprocessor.fit(METRICS[metric], sample)
    reducer = fit_reducer(preprocessor, sample, sample.shape[1:], random)
    reduced = reducer.reduce(preprocessor, sample, preprocessor.factors(sample))
    quantizer = PcaQuantizer(preprocessor, reducer, np.linalg.qr(normal(reduced.shape[1], 16))[0], 0.5)
    if family.name == "voronoi":
        leaves = (sample[random.choice(len(sample), family.buckets, replace=False)] for _ in range(family.tables))
        tree = centroid_tree.grow_tree([quantizer.sketch(rows) for rows in leaves], False, random, 1)
        tables = KMeansPartitioner(tree, family.tables, family.buckets, metric == "dot", spills=False)
    else:
        tables = HashTables.fit(
            family, sample.shape[1:], preprocessor.prepared(sample), len(sample), 0, preprocessor.gain
        )
        tables = LshPartitioner(tables, preprocessor)
    return BucketModel(quantizer, tables)


def assert_encodes_as_the_cpu(model, rows):
    source = HostRows(rows.__getitem__, rows.shape, rows.dtype, 7)
    ((_, (labels, *fields)),) = results(model.on_device(rows), source, 1)
    sketches, expected = Sketches(*fields), model.encode(rows)
    differences = np.abs(sketches.codes.astype(int) - expected.sketches.codes)
    assert differences.max() <= 1
    same = ~differences.any(axis=1)
    assert same.mean() > 0.6
    np.testing.assert_allclose(sketches.scales, expected.sketches.scales, rtol=ROUNDING)
    np.testing.assert_allclose(sketches.norms[same], expected.sketches.norms[same], rtol=ROUNDING)
    np.testing.assert_allclose(sketches.residuals, expected.sketches.residuals, rtol=10 * ROUNDING)
    np.testing.assert_array_equal(labels[same], expected.labels[same])


@pytest.mark.parametrize(
    ("metric", "dtype", "count", "dimension", "family"),
    [
        ("l2", np.float32, 35, 21, Family("voronoi", tables=2, buckets=70)),
        ("dot", np.int8, 5, 21, Family("voronoi", tables=1, buckets=5)),
        ("cosine", np.float16, 5, 21, Family("cs-e2lsh", tables=2, hashes=3)),
        ("cosine", np.uint8, 5, 21, Family("cs-srp", tables=2, hashes=50)),
        ("cosine", np.float64, 5, 21, Family("voronoi", tables=1, buckets=5)),
        ("cosine", np.float32, 2, 2061, Family("voronoi", tables=1, buckets=5)),
        ("l2", np.uint8, 1, 2061, Family("cs-srp", tables=1, hashes=3)),
    ],
)
def test_labels_and_sketches_are_those_of_the_cpu(metric, dtype, count, dimension, family):
    sample = (normal(150, dimension) * 15 + 60).clip(0, 127).astype(dtype)
    sample[1] = 0
    assert_encodes_as_the_cpu(fitted_encoder(metric, sample, family), sample[:count])


@pytest.mark.parametrize(("tables", "spills", "beam"), [(1, True, 2), (2, False, 2), (1, True, 11)])
def test_rows_go_down_a_tree_and_spill_as_on_the_cpu(monkeypatch, tables, spills, beam):
    monkeypatch.setattr(centroid_tree, "_WIDEST_ROOT", 16)  # a small tree of three levels
    monkeypatch.setattr(centroid_tree, "FANOUT", 3)
    rows = normal(300, 21)
    flat = fitted_encoder("l2", rows[:200], Family("voronoi", tables=tables, buckets=130))
    tree, sketches = flat.partitioner.tree._replace(beam=beam), flat.quantizer.sketch(rows)
    astray = (assign(tree._replace(beam=2), 0, sketches) != assign(tree._replace(beam=99), 0, sketches))[:, 0]
    assert tree.levels == 3 and astray.sum() >= 8
    model = BucketModel(flat.quantizer, KMeansPartitioner(tree, tables, 130, False, spills))
    assert_encodes_as_the_cpu(model, np.concatenate([rows[astray][:6], rows[200:204]]))


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_huge_and_tiny_rows_are_encoded_as_on_the_cpu(metric):
    sample = normal(40, 21)
    rows = sample[:3] * np.float32([[1e30], [1e-30], [1]])
    assert_encodes_as_the_cpu(fitted_encoder(metric, sample, Family("voronoi", tables=1, buckets=1)), rows)


@pytest.mark.parametrize(
    "name", ["voronoi", "e2lsh", "cs-srp", "hcs-srp", "cp-srp", "trp-srp", "tt-srp", "hadamard-srp"]
)
def test_an_index_built_on_the_device_is_searched_on_the_cpu(tmp_path, launches, name):
    family = Family(name, buckets=4) if name == "voronoi" else Family(name, tables=1, hashes=4)
    rows, before = normal(15, 8), len(launches)
    on_gpu, on_cpu = (
        fastidx.build(rows, tmp_path / device, family=family, device=device).search(rows, k=2, probes=1, rerank=2).ids
        for device in ("cuda", "cpu")
    )
    assert len(launches) > before
    np.testing.assert_array_equal(on_gpu[:, 0], np.arange(len(rows)))
    np.testing.assert_array_equal(on_gpu, on_cpu)


def test_rows_are_added_on_the_device_to_an_index_built_on_the_cpu(tmp_path, launches):
    rows, before = normal(20, 8), len(launches)
    index = fastidx.build(rows[:15], tmp_path / "index", family=Family("voronoi", buckets=4))
    index.add(rows[15:], device="cuda")
    assert len(launches) > before
    np.testing.assert_array_equal(index.search(rows, k=1, probes=1, rerank=2).ids[:, 0], np.arange(len(rows)))


def test_sparse_and_factored_rows_say_that_they_stay_on_the_cpu(tmp_path, caplog):
    sparse, factored = scipy.sparse.csr_array(normal(5, 6)), fastidx.CPTensors([normal(5, 2, 1), normal(5, 3, 1)])
    projection = CP((2, 3), 4, device="cuda")
    assert_projects(projection, factored.to_dense(), projection.transform(factored))
    np.testing.assert_array_equal(Hasher("cs-srp", 6, device="cuda").codes(sparse), Hasher("cs-srp", 6).codes(sparse))
    assert len(fastidx.build(sparse, tmp_path / "index", device="cuda")) == 5
    assert caplog.text.count("stay on the CPU") == 3


def test_pickles_keep_the_device_and_leave_its_memory_behind():
    rows, family = normal(2, 5), Family("srp", tables=1, hashes=3)
    for owner, method in ((Gaussian(5, 3, device="cuda"), "transform"), (Hasher(family, 5, device="cuda"), "codes")):
        expected = getattr(owner, method)(rows)
        assert "_on_gpu" in vars(owner)
        copy = pickle.loads(pickle.dumps(owner))
        assert (copy.device, "_on_gpu" in vars(copy)) == ("cuda", False)
        np.testing.assert_array_equal(getattr(copy, method)(rows), expected)
