"""same=, different= and query_id=, for keys of every size in one index."""

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import table_of

import fastidx

COUNT, ASKED = 40_000, 2400
_ALL, _CLASSES = naive.clustered(COUNT + ASKED, 48, clusters=40)
_RANDOM = np.random.default_rng(0)
# One key of half the rows, ten of about a thousand, and thousands of about three.
_SHOPS = np.choose(
    _RANDOM.integers(4, size=len(_ALL)), [0, 0, *(_RANDOM.integers(*span, len(_ALL)) for span in [(1, 11), (11, 3400)])]
)
_LABELS = np.where(_CLASSES < 15, 0, _CLASSES)  # as for hard negatives, a row's nearest have its own label
_NULLS = _RANDOM.random((2, len(_ALL))) < 0.01
_SIDES = _RANDOM.integers(2, size=len(_ALL))
_COLUMNS = {"shop": (_SHOPS, _NULLS[0]), "label": (_LABELS, _NULLS[1]), "side": (_SIDES, _SIDES < 0)}
TABLE = table_of(
    _ALL,
    name=[f"r{number}" for number in range(len(_ALL))],
    shop=pa.array([f"{shop:03}" for shop in _SHOPS], mask=_NULLS[0]),
    label=pa.array(_LABELS.astype(np.int8), mask=_NULLS[1]),
    side=_SIDES,
)
KEYS = [{"same": "shop"}, {"different": "label"}, {"different": "shop"}, {"same": "shop", "different": "label"}]
KEYS += [
    {"same": ["shop", "label"]},
    {"different": ["shop", "label"]},
    {"same": ["side"], "different": ["shop", "label"]},
]
KEYS += [{"different": ("label", "side", "shop")}]


def allowed(asking, rows, keys):
    passes = np.ones((len(asking), len(rows)), bool)
    for option, name in ((o, name) for o, own in keys.items() for name in ([own] if isinstance(own, str) else own)):
        values, nulls = _COLUMNS[name]
        passes &= ((values[asking, None] == values[rows]) == (option == "same")) & ~nulls[asking, None] & ~nulls[rows]
    return passes


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return fastidx.build(TABLE[:COUNT], tmp_path_factory.mktemp("keys") / "index", keep=list(_COLUMNS))


@pytest.fixture(scope="module")
def distances():
    return naive.distances(_ALL[COUNT:], _ALL[:COUNT]).astype(np.float32)


def check_hits(table, ids, distances, least):
    """`table` is infinite where a row is not allowed. Returns each query's recall."""
    k, used = ids.shape[1], ids >= 0
    assert (used.sum(axis=1) == np.minimum(np.isfinite(table).sum(axis=1), k)).all() and np.isinf(
        distances[~used]
    ).all()
    np.testing.assert_allclose(distances[used], np.take_along_axis(table, ids, 1)[used], rtol=1e-4, atol=1e-5)
    right = distances <= np.partition(table, k - 1, axis=1)[:, k - 1 : k] * (1 + 1e-5) + 1e-6
    assert right.mean() >= least
    return right.mean(axis=1)


@pytest.mark.parametrize("keys", KEYS, ids=str)
def test_a_search_holds_its_recall_for_large_and_small_keys(index, distances, keys):
    table = np.where(allowed(np.arange(COUNT, len(_ALL)), np.arange(COUNT), keys), distances, np.inf)
    hits = index.search(TABLE[COUNT:], 10, **keys)
    recalls = check_hits(table, hits.ids, hits.distances, 0.94)
    assert min(recalls[_SHOPS[COUNT:] == 0].mean(), recalls[_SHOPS[COUNT:] > 10].mean()) >= 0.94
    assert hits.stats["exact"] < 0.9 and hits.counts.sum() == len(hits.to_arrow()) == np.sum(hits.ids >= 0)
    exact = index.search(TABLE[COUNT : COUNT + 300], 10, exact=True, **keys)
    check_hits(table[:300], exact.ids, exact.distances, 1)
    one = index.search(TABLE[COUNT : COUNT + 1], 10, **keys)
    check_hits(table[:1], one.ids, one.distances, 0.7)


@pytest.mark.parametrize("keys", KEYS, ids=str)
def test_range_search(index, distances, keys):
    table = np.where(allowed(np.arange(COUNT, len(_ALL)), np.arange(COUNT), keys), distances, np.inf)
    radius = float(np.partition(table.reshape(-1), 8000)[8000])
    result = index.range_search(TABLE[COUNT:], radius, **keys)
    found = result["query"].to_numpy(), result["id"].to_numpy()
    np.testing.assert_allclose(result["distance"], table[found], rtol=1e-4)
    assert (
        len(set(zip(*found, strict=True))) == len(result) >= 0.94 * 8000
        and max(result["distance"].to_pylist()) <= radius
    )
    assert result.equals(result.sort_by([("query", "ascending"), ("distance", "ascending")]))


@pytest.mark.parametrize("keys", [KEYS[0], KEYS[3], KEYS[4], KEYS[6]], ids=str)
def test_knn_graph(index, keys):
    graph, sample = index.knn_graph(5, where="id < 20000", **keys), np.arange(0, 20_000, 20)
    assert graph.equals(graph.sort_by([("id", "ascending"), ("rank", "ascending")]))
    ids, found = np.full((20_000, 5), -1), np.full((20_000, 5), np.inf)
    slots = graph["id"].to_numpy(), graph["rank"].to_numpy()
    ids[slots], found[slots] = graph["neighbor"], graph["distance"]
    table = np.where(allowed(sample, np.arange(20_000), keys), naive.distances(_ALL[sample], _ALL[:20_000]), np.inf)
    table[np.arange(len(sample)), sample] = np.inf
    check_hits(table, ids[sample], found[sample], 0.94)


@pytest.mark.parametrize("keys", KEYS, ids=str)
@pytest.mark.parametrize(
    ("metric", "form"), [("l2", "dense"), ("cosine", "dense"), ("dot", "dense"), ("cosine", "sparse")]
)
def test_exact_answers_in_every_metric(tmp_path, metric, form, keys):
    numbers, rows = np.arange(600), _ALL[:600] * (np.arange(600) % 40 > 0)[:, None]  # some are zero
    columns = TABLE[:600].select(list(_COLUMNS))
    source = {"source": scipy.sparse.csr_array(rows) if form == "sparse" else rows, "metadata": columns}
    index = fastidx.build(**source, path=tmp_path / "index", metric=metric, keep=list(_COLUMNS))
    table = np.where(allowed(numbers, numbers, keys), naive.distances(rows, rows, metric), np.inf)
    hits = index.search(index.get(numbers), 4, **keys)
    np.testing.assert_allclose(hits.distances, np.sort(table, axis=1)[:, :4], rtol=1e-5, atol=1e-5)
    radius = float(np.sort(table[np.triu_indices(600, 1)])[300]) + 2e-6
    pairs = index.pairs(radius, exact=True, **keys)
    assert set(zip(pairs["left"].to_pylist(), pairs["right"].to_pylist(), strict=True)) == set(
        zip(*np.nonzero(np.triu(table <= radius, 1)), strict=True)
    )
    for linkage, grouped in ("connected", naive.groups), ("representative", naive.representatives):
        labels, groups = grouped(table, radius), index.duplicates(radius, linkage=linkage, exact=True, **keys)
        assert {row for row, group in zip(*groups.to_pydict().values(), strict=True) if row != group} == set(
            np.flatnonzero(labels != numbers)
        )


def test_queries_in_a_file_are_named_by_their_ids(index, tmp_path):
    queries, csv = TABLE[COUNT : COUNT + 700], tmp_path / "queries.csv"
    lines = [f'{row["name"]},{row["shop"] or ""},"{row["vector"]}"' for row in queries.to_pylist()]
    csv.write_text("\n".join(["name,shop,vector", *lines]))  # its shops, such as 007, look like numbers
    for call, arguments in (index.search, [3]), (index.range_search, [1.4]):
        for keys in {}, {"same": "shop"}:
            plain, named = (
                call(queries, *arguments, exact=True, **keys, **more) for more in ({}, {"query_id": "name"})
            )
            plain, named = (found if isinstance(found, pa.Table) else found.to_arrow() for found in (plain, named))
            assert named["query"].to_pylist() == [f"r{COUNT + number}" for number in plain["query"].to_pylist()]
            out = call(
                csv, *arguments, exact=True, query_id="name", out=tmp_path / "hits.parquet", memory="1MB", **keys
            )
            written, order = pq.read_table(out, columns=["query", "id"]), [("query", "ascending"), ("id", "ascending")]
            assert len(named) > 100 and written.sort_by(order).equals(named.select(["query", "id"]).sort_by(order))


def test_values_are_compared_across_types(index):
    queries = table_of(_ALL[:3], label=[16.0, 16.5, 300.0])
    assert index.search(queries, 2, same="label").counts.tolist() == [2, 0, 0]
    assert index.search(queries, 2, different="label").counts.tolist() == [2, 2, 2]
    assert (index.search(table_of(_ALL[:3], id=[0, 1, 2]), 1, different="id").ids[:, 0] != [0, 1, 2]).all()


@pytest.mark.parametrize(
    ("queries", "options", "message"),
    [
        (TABLE[:2], {"same": "name"}, r"same='name' is not a column of the index.*keep='name'"),
        (TABLE[:2], {"same": "shop", "different": "shop"}, "both name 'shop'"),
        (TABLE[:2], {"same": ["shop", 3]}, "the name of a column, or a list of names"),
        (_ALL[:2], {"same": "shop"}, "the queries have no columns, and 'shop' is needed"),
        (_ALL[:2], {"query_id": "sku"}, "the queries have no columns, and 'sku' is needed"),
        (TABLE[:2].drop_columns("shop"), {"different": "shop"}, "has no column 'shop'"),
        (table_of(_ALL[:1], label=["bag"]), {"same": "label"}, "column 'label' holds string, and the index's int"),
    ],
)
def test_mistakes_are_named(index, queries, options, message):
    with pytest.raises(fastidx.InputError, match=message):
        index.search(queries, **options)
