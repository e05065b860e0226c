"""Close pairs by cross-polytope tables, and the groups that are made of them."""

import logging

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import table_of

import fastidx
from fastidx.joins.tables import SINE_STEPS, collision_law

BASE = naive.clustered(14_000, 96, clusters=200)[0]
RADIUS, PLANTED = 0.6, 2000
ROWS = naive.with_near_copies(BASE, PLANTED, 0.999 * RADIUS)  # no pair within a radius is harder to find


@pytest.fixture(autouse=True)
def method(caplog):
    caplog.set_level(logging.INFO, "fastidx.closing")
    return lambda: [record.message for record in caplog.records if record.name == "fastidx.closing"][-1]


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    index = fastidx.build(ROWS[:9000], tmp_path_factory.mktemp("hashed") / "index")
    index.add(ROWS[9000:])
    return index


@pytest.fixture(scope="module")
def true_pairs():
    return naive.close_pairs(ROWS, RADIUS)


def as_set(result):
    pairs = set(zip(result["left"].to_pylist(), result["right"].to_pylist(), strict=True))
    assert len(pairs) == len(result)
    return pairs


@pytest.mark.parametrize("dimension", [16, 128])
def test_the_collision_law_is_that_of_random_pairs(dimension):
    one, other = np.random.default_rng(1).standard_normal((2, 20_000, dimension))

    def hashed(rows):
        return np.hstack([rows, -rows]).argmax(axis=1)

    for sine in 0.125, 0.5, 0.875:
        shared = np.mean(hashed(one) == hashed(np.sqrt(1 - sine**2) * one + sine * other))
        assert collision_law(dimension)[int(sine * SINE_STEPS)] == pytest.approx(shared, abs=0.02)


@pytest.mark.parametrize("recall", [0.6, 0.95, 0.999])
def test_pairs_at_the_very_radius_are_found_at_the_asked_rate(index, true_pairs, method, recall):
    found = as_set(index.pairs(RADIUS, recall=recall))
    assert "cross-polytope table" in method() and found <= true_pairs
    assert len(found) >= recall * len(true_pairs) >= recall * PLANTED
    assert recall > 0.9 or len(found) < len(true_pairs)


def test_the_answer_depends_on_neither_memory_nor_threads(index, tmp_path):
    pairs, order = index.pairs(RADIUS), [("left", "ascending"), ("distance", "ascending")]
    assert pairs.equals(pairs.sort_by(order)) and index.pairs(RADIUS, threads=1).equals(pairs)
    assert pq.read_table(index.pairs(RADIUS, memory="1MB", out=tmp_path / "pairs.parquet")).sort_by(order).equals(pairs)


def test_a_wide_radius_is_not_hashed(index, method):
    index.pairs(1.6, recall=0.9)
    assert "cross-polytope" not in method()


@pytest.fixture
def never_exact(monkeypatch):
    monkeypatch.setattr("fastidx.joins.pairs.exact_cost", lambda view: 1e9)


def test_crowded_buckets_and_rows_at_the_centre_lose_no_pair(tmp_path, method, never_exact):
    random = np.random.default_rng(0)
    clump, central = (
        BASE[0] + random.normal(0, 0.016, (2500, 96)),
        BASE.mean(axis=0) + random.normal(0, 0.016, (400, 96)),
    )
    rows = np.concatenate([naive.clustered(60_000, 96, clusters=200)[0], clump, central]).astype(np.float32)
    found, true = as_set(fastidx.build(rows, tmp_path / "index").pairs(0.185)), naive.close_pairs(rows[60_000:], 0.185)
    assert "cross-polytope table" in method()
    for inside in range(2500), range(2500, 2900):
        own = {(left + 60_000, right + 60_000) for left, right in true if left in inside}
        assert len(own & found) >= 0.95 * len(own) > 100


@pytest.mark.parametrize("form", ["cosine", "wide", "sparse"])
def test_other_kinds_of_row(tmp_path, method, never_exact, form):
    random, rows, radius = np.random.default_rng(0), ROWS, 0.02
    if form == "wide":
        rows = ROWS[6000:8000] @ random.normal(size=(96, 2100)).astype(np.float32)
        rows, radius = naive.with_near_copies(np.concatenate([rows, -rows]), 1000, 10), 0.005
    if form == "sparse":
        rows = random.random((5000, 1500), np.float32) * (random.random((5000, 1500)) < 0.02)
        rows, radius = np.concatenate([rows, rows[:1000] * random.uniform(0.8, 1.2, (1000, 1500))]), 0.008
    source = scipy.sparse.csr_array(rows) if form == "sparse" else rows
    index = fastidx.build(source, tmp_path / "index", metric="cosine", family="voronoi")
    found, true = as_set(index.pairs(radius)), naive.close_pairs(rows, radius + 1e-7, "cosine")
    assert "exactly" not in method() and "probed" not in method()
    assert found <= true and len(found) >= 0.95 * len(true) > 300


def test_filters_deletes_and_keys(tmp_path, true_pairs, method):
    numbers = np.arange(len(ROWS))
    shops, labels = np.where(numbers % 5, numbers % 2, numbers % 3), numbers % 8 + numbers % 3 // 2
    table = table_of(ROWS, shop=pa.array(shops, mask=numbers % 50 == 1), label=labels)
    index = fastidx.build(table, tmp_path / "index", keep=["shop", "label"])
    index.delete(range(100))
    found = as_set(index.pairs(RADIUS, where="id < 15900", same="shop", different="label"))
    true = {
        (a, b) for a, b in true_pairs if a >= 100 and b < 15_900 and 1 not in (a % 50, b % 50)
        if shops[a] == shops[b] and labels[a] != labels[b]
    }  # fmt: skip
    assert "cross-polytope table" in method() and found <= true and len(found) >= 0.95 * len(true) > 500


CHAINS = np.random.default_rng(0).permutation(
    (BASE[:150, None] + 0.03 * np.random.default_rng(1).normal(size=(150, 20, 96)).cumsum(axis=1)).reshape(-1, 96)
)


def labels_of(result, count):
    labels = np.arange(count)
    labels[result["id"].to_numpy()] = result["group"].to_numpy()
    return labels


def test_representatives_do_not_chain(tmp_path, caplog):
    rows = np.concatenate([CHAINS, CHAINS[:500]])
    index, table = fastidx.build(rows, tmp_path / "index"), naive.distances(rows, rows)
    exact = labels_of(index.duplicates(0.45, linkage="representative", exact=True), len(rows))
    expected = naive.representatives(table[:3000, :3000], 0.45)
    np.testing.assert_array_equal(exact, [*expected, *expected[:500]])  # a copy goes with its original
    labels = labels_of(index.duplicates(0.45, linkage="representative"), len(rows))
    chosen = np.unique(labels)
    assert (table[np.arange(len(rows)), labels] <= 0.45).all() and (labels[chosen] == chosen).all()
    assert np.triu(table[np.ix_(chosen, chosen)] <= 0.45, 1).sum() <= 0.05 * len(chosen)
    assert "chained" not in caplog.text
    far = np.count_nonzero(table[np.arange(len(rows)), labels_of(index.duplicates(0.45), len(rows))] > 0.45)
    assert f"groups have chained: {far:,} of" in caplog.text and far > 1000


def test_a_mass_of_near_copies_gets_one_representative(tmp_path):
    mass = BASE[-1] + np.random.default_rng(0).normal(0, 0.003, (30_000, 96))
    index = fastidx.build(np.concatenate([BASE[:3000], mass]).astype(np.float32), tmp_path / "index")
    groups = index.duplicates(0.1, linkage="representative")
    assert groups.to_pydict() == {"id": list(range(3000, 33_000)), "group": [3000] * 30_000}


def test_a_wrong_linkage_is_named(index):
    with pytest.raises(fastidx.InputError, match="linkage must be 'connected' or 'representative', not 'single'"):
        index.duplicates(1, linkage="single")
