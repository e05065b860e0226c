import json
import math
import pickle

import naive_hashing as naive
import numpy as np
import pytest
import scipy.sparse

from fastidx.errors import InputError
from fastidx.hashing.family import FAMILIES, Family
from fastidx.hashing.hasher import Hasher
from fastidx.vectors.cp import CPTensors

RANDOM = [name for name, recipe in FAMILIES.items() if recipe.projection]
SIGNS, CELLS, VERTICES = ([name for name in RANDOM if name.endswith(end)] for end in ("srp", "e2lsh", "polytope"))


def test_all_families_are_named():
    assert (len(SIGNS), len(CELLS), len(VERTICES), len(FAMILIES)) == (7, 7, 4, 20)


@pytest.mark.parametrize("name", RANDOM)
def test_codes_follow_the_definition(name):
    options = {"width": 0.7} if name in CELLS else {"dimension": 19} if name in VERTICES else {}
    hasher = Hasher(Family(name, tables=3, hashes=18, **options), (9, 13), seed=1)
    rows = np.random.default_rng(0).standard_normal((50, 117)) + 1
    functions = hasher._functions
    values = rows @ functions.projection.transform(np.eye(117)).astype(float)
    if name in SIGNS:
        expected = naive.sign_codes(values)
    elif name in CELLS:
        expected = naive.cell_codes(values * math.sqrt(functions.projection.size), functions.offsets * 0.7, 0.7)
    else:
        values = values.reshape(50, 54, -1)
        expected = naive.vertex_codes(
            values if functions.lifts is None else np.einsum("ncm,cmd->ncd", values, functions.lifts)
        )
    codes = hasher.codes(rows)
    assert codes.shape == (50, 3, 18)
    assert np.count_nonzero(codes.reshape(50, 54) != expected) <= 1  # float32 may fall on the other side of an edge


@pytest.mark.parametrize("name", RANDOM)
def test_a_row_has_the_same_codes_however_it_arrives(name):
    hasher = Hasher(name, (6, 7), seed=2)
    tensors = CPTensors(naive.random_factors(np.random.default_rng(1), 21, (6, 7), 2))
    rows = tensors.to_dense()
    codes = hasher.codes(rows)
    np.testing.assert_array_equal(np.concatenate([hasher.codes(row) for row in rows]), codes)
    for twin in (Hasher(hasher.family, (6, 7), seed=2), pickle.loads(pickle.dumps(hasher))):
        np.testing.assert_array_equal(twin.codes(rows, threads=3), codes)
    for form in (tensors, scipy.sparse.csr_array(rows.reshape(21, 42))):
        np.testing.assert_array_equal(hasher.codes(form), codes)
    assert hasher.codes(rows[:0]).shape == (0, *codes.shape[1:])
    assert (Hasher(name, (6, 7), seed=3).codes(rows) != codes).any()


def collision_rate(family, pair):
    first, second = Hasher(family, pair.shape[1], seed=4).codes(pair)
    return np.mean(first == second)


@pytest.mark.parametrize("name", SIGNS + CELLS)
def test_collisions_follow_the_laws(name):
    rng = np.random.default_rng(5)
    for angle in (0.3, 1.0, 2.0):
        options = {"width": 1.5} if name in CELLS else {}
        rate = collision_rate(Family(name, tables=1000, hashes=4, **options), naive.unit_pair(rng, 1024, angle))
        law = naive.cell_collision(2 * math.sin(angle / 2), 1.5) if name in CELLS else naive.sign_collision(angle)
        assert rate == pytest.approx(law, abs=0.03)  # four standard errors


@pytest.mark.parametrize("name", VERTICES)
def test_cross_polytopes_collide_like_the_gaussian_one(name):
    rng = np.random.default_rng(6)
    for angle in (0.3, 1.0):
        rate = collision_rate(Family(name, tables=1000, hashes=2, dimension=16), naive.unit_pair(rng, 256, angle))
        assert rate == pytest.approx(naive.vertex_collision(rng, angle, 16, 40_000), abs=0.04)


def test_ties_zeros_and_huge_values():
    assert not Hasher("srp", 5).codes(np.zeros(5)).any()
    assert not Hasher("cross-polytope", 5).codes(np.zeros(5)).any()
    assert set(np.abs(Hasher(Family("e2lsh", width=1e-30), 5).codes(np.ones(5))).flat) == {2**30}


def test_the_discrete_lift_takes_1024_symmetric_values():
    levels = np.unique(Hasher(Family("discrete-cross-polytope", tables=4), 256)._functions.lifts)
    assert len(levels) == 1024
    np.testing.assert_allclose(levels, -levels[::-1])


def test_structured_families_are_small():
    size = {name: Hasher(Family(name, hashes=64), (32, 32, 32)).nbytes for name in SIGNS}
    assert size["srp"] == 4 * 64 * 32**3
    assert size["hcs-srp"] == 3 * 32
    assert max(size[name] for name in SIGNS[1:]) < size["srp"] / 40


@pytest.mark.parametrize("name", RANDOM)
def test_a_hasher_fills_in_every_option(name):
    family = Hasher(name, 30).family
    assert set(family.settings()) == {"name", *family.definition.options}
    assert Family(**json.loads(json.dumps(family.settings()))) == family


def test_numpy_numbers_become_plain_settings():
    settings = Family("e2lsh", tables=np.int64(2), width=np.float32(4)).settings()
    assert json.dumps(settings) == '{"name": "e2lsh", "tables": 2, "width": 4.0}'


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Family("cs_srp"), "did you mean 'cs-srp'"),
        (lambda: Family(3), "no family 3"),
        (lambda: Family("srp", width=1.0), "no option width"),
        (lambda: Family("voronoi", hashes=2), "no option hashes"),
        (lambda: Family("srp", tables=0), "tables must be"),
        (lambda: Family("srp", tables=10**6), "above the limit"),
        (lambda: Family("srp", hashes=2.5), "hashes must be"),
        (lambda: Family("e2lsh", width=math.nan), "width must be"),
        (lambda: Family("cp-srp", entries="sparse"), "entries of"),
        (lambda: Hasher("voronoi", 8), "fitted to data"),
        (lambda: Hasher("auto", 8), "fitted to data"),
        (lambda: Hasher("srp", 0), "shape must be"),
        (lambda: Hasher("srp", 8, seed=-1), "seed must be"),
        (lambda: Hasher("srp", 8).codes(np.ones((2, 9))), "has shape"),
        (lambda: Hasher("cs-srp", 2).codes([[1, 2], [3, math.nan]]), "row 1 holds NaN"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
