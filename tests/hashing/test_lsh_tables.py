import json
import math

import naive_hashing as naive
import numpy as np
import pytest

from fastidx.errors import CorruptIndexError
from fastidx.hashing.family import FAMILIES, Family
from fastidx.hashing.hasher import Hasher
from fastidx.hashing.lsh import HashTables
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.sparse import SparseRows

RANDOM = [name for name, recipe in FAMILIES.items() if recipe.projection]
ROWS = np.random.default_rng(0).standard_normal((400, 40), np.float32)


def fit(family, sample=ROWS, rows=20_000, unit=1.0):
    return HashTables.fit(family, sample.shape[1:], sample, rows, 7, unit)


def costs_of(tables, row):
    functions = tables.functions
    values = functions.values(row[None])[0].astype(float)
    if tables.family.dimension:
        costs = [naive.vertex_costs(block) for block in values.reshape(-1, tables.family.dimension)]
    elif tables.family.width:
        positions = values * math.sqrt(functions.projection.size) / tables.family.width + functions.offsets
        costs = list(map(naive.cell_costs, positions))
    else:
        costs = list(map(naive.sign_costs, values))
    return naive.bucket_costs(np.reshape(costs, tables.multipliers.shape), tables.multipliers)


@pytest.mark.parametrize(
    "family",
    [
        Family("srp", tables=3, hashes=7),
        Family("cs-srp", tables=2, hashes=1),
        Family("cs-e2lsh", tables=2, hashes=5, width=3.0),
        Family("cross-polytope", tables=3, hashes=3, dimension=3),
        Family("dense-cross-polytope", tables=1, hashes=2, dimension=19),
        Family("fast-cross-polytope", tables=2, hashes=4, dimension=1),
    ],
    ids=repr,
)
def test_probes_list_every_bucket_by_rising_cost(family):
    tables = fit(family)
    queries = np.vstack([ROWS[:4], np.zeros((1, 40), np.float32)])  # the last ties everywhere
    probes = tables.probes(queries, tables.most_probes + 3)
    assert (probes[:, -3:] == -1).all()
    np.testing.assert_array_equal(probes[:, : family.tables], tables.labels(queries))
    for query, listed in zip(queries, probes[:, :-3], strict=True):
        costs = costs_of(tables, query)
        assert sorted(listed) == sorted(costs)
        np.testing.assert_allclose([costs[label] for label in listed], sorted(costs.values()), atol=1e-5)
    for count in (0, 1, 2, 3, 4, 6):
        np.testing.assert_array_equal(tables.probes(queries, count), probes[:, :count])
    np.testing.assert_array_equal(tables.probes(queries[2:3], probes.shape[1]), probes[2:3])


@pytest.mark.parametrize(
    "family",
    [Family("srp", tables=2, hashes=hashes) for hashes in (48, 49, 70)] + [Family("e2lsh", tables=2, hashes=17)],
    ids=repr,
)
def test_labels_are_additive_in_the_codes(family):
    tables = fit(family)
    codes = Hasher(tables.family, 40, seed=7).codes(ROWS[:20])
    expected = [[naive.label(table, row[table], tables.multipliers[table]) for table in range(2)] for row in codes]
    np.testing.assert_array_equal(tables.labels(ROWS[:20]), expected)
    assert len(set(tables.probes(ROWS[:1], tables.most_probes)[0])) == tables.most_probes == 2**14


@pytest.mark.parametrize("name", RANDOM)
def test_state_round_trips(name):
    for sample in (ROWS, SparseRows.from_dense(ROWS + 3)):
        tables = fit(name, sample)
        state = {
            field: np.frombuffer(value.tobytes(), value.dtype)
            if isinstance(value, np.ndarray)
            else json.loads(json.dumps(value))
            for field, value in tables.state().items()
        }
        loaded = HashTables.from_state(state)
        assert loaded.family == tables.family
        np.testing.assert_array_equal(loaded.probes(sample, 20), tables.probes(sample, 20))


@pytest.mark.parametrize("name", ["e2lsh", "fast-cross-polytope"])
def test_a_damaged_state_is_refused(name):
    state = fit(name, SparseRows.from_dense(ROWS)).state()
    damaged = [{**state, field: value.ravel()[1:]} for field, value in state.items() if isinstance(value, np.ndarray)]
    damaged += [{**state, "family": family} for family in ({"name": name}, {**state["family"], "hashes": 30}, 5)]
    for broken in damaged:
        with pytest.raises(CorruptIndexError):
            HashTables.from_state(broken)


@pytest.mark.parametrize("name", RANDOM)
@pytest.mark.parametrize("sample", [ROWS[:0], ROWS[:1], np.zeros((9, 40), np.float32), ROWS[:, :1].copy()], ids=len)
def test_degenerate_samples_still_give_tables(name, sample):
    tables = fit(name, sample, rows=len(sample))
    assert set(tables.family.settings()) == {"name", *tables.family.definition.options}
    assert (tables.probes(np.ones((1, sample.shape[1]), np.float32), tables.most_probes) >= 0).all()


@pytest.mark.parametrize("name", ["srp", "cs-e2lsh", "cross-polytope"])
def test_values_that_overflow_do_no_harm(name):
    tables = fit(name)
    queries = np.repeat(np.float32([[np.nan], [np.inf], [3e38]]), 40, axis=1)
    assert [len(set(listed)) for listed in tables.probes(queries, 50)] == [50] * 3


def test_width_is_in_the_units_of_the_data():
    plain, scaled = fit("e2lsh"), fit("e2lsh", unit=2.0**-10)
    assert scaled.family.width == pytest.approx(plain.family.width * 2**10, rel=0.02)
    given = fit(plain.family, ROWS / 8, unit=1 / 8)
    np.testing.assert_array_equal(given.labels(ROWS / 8), plain.labels(ROWS))


def test_hashes_and_width_make_up_for_each_other():
    assert fit(Family("e2lsh", width=4.0)).family.hashes < fit(Family("e2lsh", width=40.0)).family.hashes
    assert fit(Family("e2lsh", hashes=4)).family.width < fit(Family("e2lsh", hashes=16)).family.width


def test_structured_rows_are_centred_after_their_projection():
    factors = naive.random_factors(np.random.default_rng(1), 300, (8, 8), 2)
    for factor in factors:
        factor[:, :, 0] = 5
    tensors, family = CPTensors(factors), Family("cp-srp", hashes=6)
    dense = tensors.to_dense().reshape(300, 64)
    dense -= dense.mean(axis=0)
    expected = HashTables.fit(family, (8, 8), dense, 300, 7, 1.0).labels(dense)
    np.testing.assert_array_equal(fit(family, tensors).labels(tensors), expected)


@pytest.mark.parametrize("name", RANDOM)
def test_defaults_find_neighbours_in_a_small_share_of_the_rows(name):
    rng = np.random.default_rng(2)
    points = rng.standard_normal((20_100, 8), np.float32)
    rows, queries = np.split(points @ np.linalg.qr(rng.standard_normal((256, 8), np.float32))[0].T, [20_000])
    neighbours = np.argpartition((rows**2).sum(axis=1) - 2 * queries @ rows.T, 10)[:, :10]
    tables = fit(name, rows[:2000])
    labels, probes = tables.labels(rows), tables.probes(queries, 40)
    found = [np.isin(labels[near], listed).any(axis=1) for near, listed in zip(neighbours, probes, strict=True)]
    assert np.mean(found) > 0.75
    assert np.mean([np.isin(labels, listed).sum() for listed in probes[:20]]) < 0.3 * len(rows)
