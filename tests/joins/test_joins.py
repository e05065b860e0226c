"""range_search, knn_graph, pairs and duplicates against brute force."""

import naive_search as naive
import numpy as np
import pyarrow.parquet as pq
import pytest

import fastidx

ROWS = naive.clustered(6000, 48)[0]
LIVE = np.flatnonzero(np.arange(6000) % 11)


@pytest.fixture(scope="module", params=["l2", "cosine", "dot"])
def case(request, tmp_path_factory):
    """(an index of several segments with deletes, the distances among its live rows, a radius)."""
    index = fastidx.build(ROWS[:4000], tmp_path_factory.mktemp("joins") / "index", metric=request.param)
    index.add(ROWS[4000:])
    index.delete(np.arange(0, 6000, 11))
    table = naive.distances(ROWS[LIVE], ROWS[LIVE], request.param)
    return index, table, float(np.quantile(table[::20], 0.002))


def listed(result, first, second):
    return LIVE.searchsorted(result[first].to_numpy()), LIVE.searchsorted(result[second].to_numpy())


@pytest.mark.parametrize(("options", "least"), [({"exact": True}, 1), ({}, 0.94), ({"recall": 0.8}, 0.78)])
def test_pairs(case, options, least):
    index, table, radius = case
    result = index.pairs(radius, **options)
    left, right = listed(result, "left", "right")
    assert (left < right).all() and len(set(zip(left, right, strict=True))) == len(result)
    np.testing.assert_allclose(result["distance"], table[left, right], rtol=1e-5)
    assert max(result["distance"].to_pylist()) <= radius
    assert len(result) >= least * np.triu(table <= radius - 1e-6, 1).sum() > 1000


@pytest.mark.parametrize(("count", "options", "least"), [(1, {}, 1), (40, {"exact": True}, 1), (3000, {}, 0.94)])
def test_range_search(case, count, options, least):
    index, table, radius = case
    result = index.range_search(ROWS[LIVE[:count]], radius, **options)
    queries, rows = result["query"].to_numpy(), LIVE.searchsorted(result["id"].to_numpy())
    np.testing.assert_allclose(result["distance"], table[queries, rows], rtol=1e-5, atol=1e-6)
    assert (table[queries, rows] <= radius + 1e-6).all() and len(result) >= least * (
        table[:count] <= radius - 1e-6
    ).sum()
    assert result.equals(result.sort_by([("query", "ascending"), ("distance", "ascending")]))


@pytest.mark.parametrize(("options", "least"), [({"exact": True}, 1), ({"recall": 0.9}, 0.88)])
def test_knn_graph(case, options, least):
    index, table, _ = case
    result = index.knn_graph(5, **options)
    rows, neighbours = listed(result, "id", "neighbor")
    assert rows.tolist() == np.arange(len(LIVE)).repeat(5).tolist() and (rows != neighbours).all()
    assert result["rank"].to_pylist() == [0, 1, 2, 3, 4] * len(LIVE)
    np.testing.assert_allclose(result["distance"], table[rows, neighbours], rtol=1e-5)
    assert naive.recall(table + np.diag([np.inf] * len(LIVE)), neighbours.reshape(-1, 5)) >= least


def test_out_streams_the_same_rows(case, tmp_path):
    index, _, radius = case
    calls = {"knn_graph": (3,), "pairs": (radius,), "duplicates": (radius,), "range_search": (ROWS[:99], radius)}
    for name, arguments in calls.items():
        table = getattr(index, name)(*arguments)
        written = pq.read_table(getattr(index, name)(*arguments, out=tmp_path / f"{name}.parquet", memory="2MB"))
        order = [(column, "ascending") for column in table.column_names]
        assert len(table) and written.sort_by(order).equals(table.sort_by(order))


def test_rare_pairs_are_found(tmp_path):
    table = naive.distances(ROWS, ROWS)[np.triu_indices(len(ROWS), 1)]
    radius = float(np.partition(table, 150)[150])
    assert 140 <= len(fastidx.build(ROWS, tmp_path / "index").pairs(radius)) <= 151


def test_the_radius_is_inclusive(tmp_path):
    index = fastidx.build(np.array([[1], [1.5], [2]]), tmp_path / "index")
    assert index.range_search([0], 1.5).to_pydict() == {"query": [0, 0], "id": [0, 1], "distance": [1, 1.5]}


def test_a_twin_is_listed_and_the_row_itself_is_not(tmp_path):
    index = fastidx.build(np.concatenate([ROWS[:3000], ROWS[:3000], ROWS[:1].repeat(9, axis=0)]), tmp_path / "index")
    graph = index.knn_graph(1)
    assert graph["neighbor"].to_pylist() == [*range(3000, 6000), *range(3000), *[0] * 9]
    assert set(graph["distance"].to_pylist()) == {0}


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_duplicates_are_connected_groups(tmp_path, metric):
    rng = np.random.default_rng(0)
    rows = ROWS[:1500][rng.integers(1500, size=2500)] + rng.normal(0, 0.01, (2500, 48)) * rng.integers(
        2, size=(2500, 1)
    )
    rows[:3] = 0
    radius = {"l2": 0.09, "cosine": 0.0007}[metric]
    labels = naive.groups(naive.distances(rows, rows, metric), radius)
    expected = {f"r{row}": f"r{label}" for row, label in enumerate(labels) if np.sum(labels == label) > 1}
    index = fastidx.build(rows, tmp_path / "index", metric=metric, ids=[f"r{row}" for row in range(2500)])
    assert (
        len(expected) > 1000
        and dict(zip(*index.duplicates(radius, exact=True).to_pydict().values(), strict=True)) == expected
    )
    assert len(index.duplicates(radius)) >= 0.95 * len(expected)


def test_a_mass_of_identical_rows(tmp_path):
    index = fastidx.build(np.concatenate([ROWS[:3000], ROWS[-1:].repeat(50_000, axis=0)]), tmp_path / "index")
    assert index.duplicates(0.01).to_pydict() == {"id": list(range(3000, 53_000)), "group": [3000] * 50_000}
    assert "skewed" in index.info()["warnings"][0]
    with pytest.raises(fastidx.InputError, match=r"about 1,\d{3},\d{3},\d{3} pairs.*out="):
        index.pairs(0.01)
    with pytest.raises(fastidx.InputError, match=r"about 50,000,000 pairs"):
        index.range_search(ROWS[-1:].repeat(1000, axis=0), 0.01, memory="100MB")


@pytest.mark.parametrize("count", [0, 1, 2])
def test_tiny_indexes(tmp_path, count):
    index = fastidx.build(ROWS[:count], tmp_path / "index")
    sizes = map(len, (index.knn_graph(5), index.pairs(99), index.duplicates(99), index.range_search(ROWS[:2], 99)))
    assert list(sizes) == [count // 2 * 2, count // 2, count // 2 * 2, 2 * count]


@pytest.mark.parametrize("radius", [-1, np.nan, np.inf, "1", None])
def test_a_bad_radius_is_named(tmp_path, radius):
    with pytest.raises(fastidx.InputError, match="radius must be"):
        fastidx.build(ROWS[:5], tmp_path / "index").pairs(radius)
