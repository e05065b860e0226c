"""The search kernels against NumPy, on sizes that are no multiple of a vector."""

import naive_search as naive
import numba
import numpy as np
import pytest
from sketching import scores, sketched

from fastidx.arrays import Nearest, Runs
from fastidx.kernels.cpu.encode import prepare
from fastidx.kernels.cpu.encode.interleave import gather_blocks, to_blocks
from fastidx.kernels.cpu.encode.matmul import multiply, pack
from fastidx.kernels.cpu.encode.values import narrowed, usable_rows
from fastidx.kernels.cpu.runtime.memory import aligned_empty, loadable
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.kernels.cpu.search.hiding import as_words, count_shown, hide
from fastidx.kernels.cpu.search.ordering import Ordering, choose_least
from fastidx.kernels.cpu.search.rerank import rerank
from fastidx.kernels.cpu.search.scan import directory_entry, new_candidates, scan_whole, settle
from fastidx.kernels.cpu.search.score import as_queries
from fastidx.kernels.cpu.search.visits import group_visits
from fastidx.metrics import METRICS

rng = np.random.default_rng(0)
compiled_choice = numba.njit(lambda *arguments: choose_least(*arguments))  # only kernels can call it


def candidates(rows, queries, ranges, found, base=0):
    order = np.arange(len(rows.codes))
    blocks = to_blocks(rows, order, order)
    directory = np.array([directory_entry(blocks, order, order, base)])
    scan_whole(directory, np.array(ranges), np.arange(len(queries.codes)), as_queries(queries, 0.4), found)
    settle(found, found.rank)
    return found


def scanned(rows, queries, ranges, keep, repeats=False, base=0):
    """Each query's kept (positions, scores), by position."""
    found = candidates(rows, queries, ranges, new_candidates(len(queries.codes), keep, keep, repeats), base)
    assert (found.counts == found.counts[0]).all()
    positions, values = found.positions[:, : found.counts[0]], found.scores[:, : found.counts[0]]
    return np.sort(positions), np.take_along_axis(values, np.argsort(positions), 1)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1100, 70), (7, 33, 65), (101, 1030, 17)])
def test_product(shape):
    rows, matrix = rng.standard_normal(shape[:2], np.float32), rng.standard_normal(shape[1:], np.float32)
    out = np.full(shape[::2], np.nan, np.float32)
    multiply(rows, pack(matrix), out)
    np.testing.assert_allclose(out, rows.astype(float) @ matrix, atol=1e-3)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "float16", "float32", "float64"])
def test_centring_and_folding(dtype):
    rows = rng.uniform(-100 * (dtype != "uint8"), 100, (5, 75)).astype(dtype)
    working = np.result_type(dtype, np.float32)
    factors, mean = np.empty(5, working), np.zeros(80, working)
    mean[:75] = rng.standard_normal(75)
    prepare.unit_factors(loadable(rows), factors)
    centred = rows / np.linalg.norm(rows.astype(float), axis=1, keepdims=True) - mean[:75]
    out = np.empty((5, 75), np.float32)
    prepare.centre(loadable(rows), factors, mean, 4.0, out)
    np.testing.assert_allclose(out, 4 * centred, atol=1e-5)

    weights, slots = rng.choice([-2, 2], 80).astype(np.float32), np.array([16, 0, 16, 16, 0], np.int32)
    out, matrix = np.empty((5, 32), np.float32), np.zeros((80, 32))
    matrix[np.arange(80), slots.repeat(16) + np.arange(80) % 16] = weights
    prepare.fold(loadable(rows), factors, mean, weights, slots, out)
    np.testing.assert_allclose(out, centred @ matrix[:75], atol=1e-5)


@pytest.mark.parametrize("width", [16, 80, 512])
def test_sketches_are_close_to_their_rows(width):
    values = rng.standard_normal((50, width)) * 10.0 ** rng.integers(-6, 6, (50, 1))
    sketches = sketched(values, left_out=(values**2).sum(axis=1))
    assert (np.abs(sketches.codes - values / sketches.scales[:, None]) <= 0.501).all()
    np.testing.assert_allclose(sketches.residuals, np.linalg.norm(values, axis=1), rtol=1e-4)
    np.testing.assert_allclose(sketches.norms, 2 * (values**2).sum(axis=1), rtol=0.02)


@pytest.mark.parametrize("width", [16, 80, 512])
def test_byte_products_never_overflow(width):
    patterns = [
        np.ones(width),
        np.eye(width)[0] + np.eye(width)[1],
        np.arange(width) % 4 < 2,
        rng.choice([-1, 1], width),
    ]
    rows = sketched(np.concatenate([patterns, np.negative(patterns, dtype=float), np.zeros((1, width))]))
    _, values = scanned(rows, rows, [(0, 9)], keep=9)
    np.testing.assert_allclose(values, scores(rows, rows, 0.4), atol=1e-5 * width)


@pytest.mark.parametrize(("queries", "keep"), [(1, 1), (2, 10), (7, 37), (9, 700)])
def test_scan_keeps_the_best_rows_of_its_ranges(queries, keep):
    rows = sketched(rng.standard_normal((1501, 48)), rng.random(1501))
    asked = sketched(rng.standard_normal((queries, 48)), rng.random(queries))
    ranges = [(1000, 1501), (3, 5), (21, 900)]
    inside = np.sort(np.concatenate([np.arange(*bounds) for bounds in ranges]))
    table = scores(asked, rows, 0.4)
    positions, values = scanned(rows, asked, ranges, keep, base=2**33)
    np.testing.assert_array_equal(positions - 2**33, np.sort(inside[naive.nearest(table[:, inside], keep)]))
    np.testing.assert_allclose(values, np.take_along_axis(table, positions - 2**33, 1), atol=1e-3)


def test_scan_breaks_ties_by_position_and_drops_repeats():
    rows = sketched(rng.standard_normal((3, 16))[np.arange(3000) % 3])
    positions, _ = scanned(rows, rows.pick(slice(1, 2)), [(1500, 3000), (0, 2000), (0, 50)], keep=20, repeats=True)
    np.testing.assert_array_equal(positions[0], np.arange(1, 60, 3))


def test_gathered_blocks_equal_fresh_ones():
    rows, order, slots = sketched(rng.standard_normal((70, 32))), rng.permutation(70), rng.integers(70, size=21)
    gathered = gather_blocks(to_blocks(rows, order, order), slots)
    stored = gathered.codes.reshape(2, 8, 16, 4).transpose(0, 2, 1, 3).reshape(32, 32)[:21]
    np.testing.assert_array_equal(stored.astype(int) - 128, rows.codes[order[slots]])
    np.testing.assert_array_equal(gathered.positions[:21], order[slots])
    assert np.isinf(gathered.biases[21:]).all()


@pytest.mark.parametrize("rank", [1, 10, 16, 40])
@pytest.mark.parametrize(("hidden", "swing"), [(0, 0), (0, 8), (38, 0), (1000, 0)])
def test_scan_keeps_the_rows_within_a_margin_of_the_kth_up_to_each_depth(rank, hidden, swing):
    rows, asked = sketched(rng.standard_normal((2000, 32))), sketched(rng.standard_normal((7, 32)))
    found = new_candidates(7, rank, 150)
    found.margins[:], found.depths[:3] = [30, 2, 0.5, 0.01, hidden, 9, swing, 0.001], 45
    candidates(rows, asked, [(5, 230), (230, 2000)], found)
    for query, own in enumerate(scores(asked, rows, 0.4)[:, 5:]):
        order = np.argsort(own)
        distance = max(own[order[rank - 1]] + 30, 0)
        floor = max(min(hidden - distance, 9), swing) + np.sqrt(0.001 * distance)
        limit = own[order[rank - 1]] + max(floor, np.sqrt(2 + 0.5 * distance + 0.01 * distance**2))
        expected = order[own[order] <= limit][: found.depths[query]] + 5
        assert sorted(found.positions[query, : found.counts[query]]) == sorted(expected)


@pytest.mark.parametrize("distinct", [3, 10**6])
@pytest.mark.parametrize(
    ("count", "wanted", "ordered"), [(16, 1, 1), (48, 60, 5), (800, 30, 30), (800, 90, 16), (3200, 333, 0), (64, 64, 0)]
)
def test_the_least_scores_are_chosen_and_the_first_of_them_ordered(distinct, count, wanted, ordered):
    values, room = rng.integers(distinct, size=count).astype(np.float32), Ordering.empty(count)
    values[rng.random(count) < 0.2] = np.inf
    expected = np.argsort(values, kind="stable")[: min(wanted, np.isfinite(values).sum())].tolist()
    chosen = room.order[: compiled_choice(values, count, wanted, ordered, room)].tolist()
    assert chosen[:ordered] == expected[:ordered] and sorted(chosen) == sorted(expected)


def test_hidden_rows_get_an_infinite_bias_and_are_not_counted():
    mask, positions = rng.random(75) < 0.5, rng.integers(75, size=96).astype(np.uint32)
    biases, out, counts = rng.random(96, np.float32), aligned_empty((96,), np.float32), np.empty(3, np.int64)
    hide(as_words(mask), positions, biases, out)
    np.testing.assert_array_equal(out, np.where(mask[positions], biases, np.inf))
    count_shown(out, np.array([0, 3, 41, 80]), counts)
    assert counts.tolist() == np.add.reduceat(mask[positions][:80].astype(int), [0, 3, 41]).tolist()


def test_visits_list_each_buckets_queries():
    probes = rng.integers(-1, 9, (20, 5)) * (2**48 + 3)
    visits = group_visits(probes.ravel(), np.arange(1, 100, 5), np.arange(5, 101, 5), 1000)
    listed = {label: sorted(visits.queries[start:stop]) for label, start, stop in zip(*visits[:3], strict=True)}
    assert list(listed) == sorted(set(probes[:, 1:].flat) - {-(2**48 + 3)})
    assert all(queries == list(np.nonzero(probes[:, 1:] == label)[0]) for label, queries in listed.items())


@pytest.mark.parametrize(
    ("dtype", "metric", "working"),
    [("uint8", "l2", "f4"), ("float32", "l2", "f4"), ("float32", "cosine", "f4"), ("float16", "dot", "f8")],
)
@pytest.mark.parametrize("dimension", [1, 17, 97])
def test_rerank(dtype, metric, working, dimension):
    rows, queries = (
        rng.uniform(0, 200, (40, dimension)).astype(dtype),
        rng.normal(0, 99, (3, dimension)).astype(working),
    )
    halves = rows[:15].copy(), rows[15:].copy()
    runs = Runs(np.array([100, 115, 140]), np.array([half.ctypes.data for half in halves]))
    nearest, listed = Nearest.empty(3, 7), np.array([[*rng.permutation(40) + 100, 99, 140]])
    rerank(queries, listed, np.array([42]), runs, rows.dtype, METRICS[metric], nearest)
    sort_heaps(nearest)
    table = naive.distances(queries, rows, metric)
    np.testing.assert_allclose(nearest.distances, np.sort(table)[:, :7], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(table, nearest.positions - 100, 1), nearest.distances, 1e-6, 1e-12)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_rows_with_nan_or_infinity_are_found(dtype):
    rows = np.ones((5, 19), dtype)
    rows[1, 18], rows[3, 0], rows[4, 7] = np.nan, -np.inf, np.finfo(np.float16).max
    assert usable_rows(rows).tolist() == [True, False, True, False, True]


@pytest.mark.parametrize("spoiler", [0.5, 256, -1, np.nan, 1e30])
def test_narrowing_changes_no_value(spoiler):
    rows = rng.integers(256, size=(3, 19)).astype(np.float32)
    np.testing.assert_array_equal(narrowed(rows, np.dtype(np.uint8)), rows)
    rows[-1, -1] = spoiler
    assert narrowed(rows, np.dtype(np.uint8)) is None
