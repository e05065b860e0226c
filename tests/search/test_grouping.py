"""group_by=, exclude=, max_distance= and metadata=, against a plain reference."""

import pickle
import uuid

import naive_groups
import naive_search as naive
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from lifecycle import table_of
from naive_hashing import cp_dense, random_cores, random_factors, tt_dense

import fastidx

COUNT, ASKED = 24_000, 600
_ALL, _CLASSES = naive.clustered(COUNT + ASKED, 48, clusters=12)
ROWS, QUERIES, _RANDOM = _ALL[:COUNT], _ALL[COUNT:], np.random.default_rng(0)
_TOPICS = naive.distances(ROWS, ROWS[:600]).argmin(axis=1)
_DOCS = np.where(_RANDOM.random(COUNT) < 0.02, -1, 4 * _TOPICS + _RANDOM.integers(4, size=COUNT))
COLUMNS = {
    "doc": _DOCS,  # of about ten near rows, and some nulls
    "topic": _TOPICS,
    "book": np.where(_CLASSES[:COUNT] < 3, 10_000 + _CLASSES[:COUNT], _DOCS),  # three have thousands of chunks
    "kind": _CLASSES[:COUNT] // 2,  # fewer than k
    "side": _RANDOM.integers(2, size=COUNT),
}
ASKING = table_of(QUERIES, side=_RANDOM.integers(2, size=ASKED), kind=_CLASSES[COUNT:] // 2, name=np.arange(ASKED) * 7)


def built(path, rows=ROWS, columns=COLUMNS, **options):
    metadata = pa.table({name: pa.array(values, mask=values < 0) for name, values in columns.items()})
    return fastidx.build(rows, path, metadata=metadata, keep=list(columns), **options)


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return built(tmp_path_factory.mktemp("grouping") / "index")


@pytest.fixture(scope="module")
def table():
    return naive.distances(QUERIES, ROWS)


@pytest.fixture(scope="module")
def seen(table):
    """Each query has seen some of its nearest rows: none, a few, or for two of them thousands."""
    order, sizes = naive.nearest(table, 6000), np.random.default_rng(1).choice([0, 3, 10, 40], ASKED)
    sizes[[5, 300]] = 6000, 2500
    return [own[:size] for own, size in zip(order, sizes, strict=True)]


def check(hits, table, groups, k, per_group=1, least=None):
    """Without a `least` recall the hits must be exact."""
    truth = naive_groups.best_groups(table, np.arange(table.shape[1]) if groups is None else groups, k, per_group)
    np.testing.assert_allclose(hits.distances, naive_groups.distances_of(table, hits.ids), rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(hits.counts, (hits.ids >= 0).sum(axis=1))
    assert np.isfinite(hits.distances[hits.ids >= 0]).all()
    slots = hits.ids.reshape(len(table), k, per_group)
    if groups is not None:
        named = np.where(groups < 0, -1 - np.arange(len(groups)), groups)[slots]
        assert ((named == named[:, :, :1]) | (slots < 0)).all()
        assert all(
            len(set(own[used])) == used.sum() for own, used in zip(named[..., 0], slots[..., 0] >= 0, strict=True)
        )
    firsts = hits.distances[:, ::per_group]
    np.testing.assert_array_equal(firsts, np.sort(firsts))
    if least is None:
        np.testing.assert_allclose(hits.distances, naive_groups.distances_of(table, truth), rtol=1e-4, atol=1e-6)
    else:
        assert naive_groups.recall(hits.ids, truth) >= least


@pytest.mark.parametrize("column", ["doc", "topic", "book", "kind"])
@pytest.mark.parametrize("per_group", [1, 3])
def test_groups(index, table, column, per_group):
    options = {"group_by": column, "per_group": per_group}
    check(index.search(QUERIES[:150], 10, exact=True, **options), table[:150], COLUMNS[column], 10, per_group)
    hits = index.search(QUERIES, 10, **options)
    check(hits, table, COLUMNS[column], 10, per_group, 0.94)
    assert ((hits.ids[:, ::per_group] >= 0).sum(axis=1) == (6 if column == "kind" else 10)).all()


def test_a_group_brings_its_very_nearest_rows_even_from_a_hasty_search(index, table):
    hits = index.search(QUERIES, 5, probes=1, rerank=5, group_by="topic", per_group=4)
    assert naive_groups.recall(hits.ids, naive_groups.best_groups(table, _TOPICS, 5, 4)) < 0.95
    for distances, slots in zip(table, hits.ids.reshape(ASKED, 5, 4), strict=True):
        for own in slots:
            members = np.flatnonzero(_TOPICS[own[0]] == _TOPICS)
            assert own[own >= 0].tolist() == members[distances[members].argsort()[:4]].tolist()


def test_a_long_document_is_not_listed_row_by_row(index):
    inside = QUERIES[_CLASSES[COUNT:] == 0].repeat(12, axis=0)
    assert index.search(inside, 10, group_by="book").stats["reranked"] < (COLUMNS["book"] == 10_000).sum() / 2


def test_fewer_groups_than_k_do_not_send_a_search_through_all_rows(index, table):
    hits = index.search(QUERIES, 10, group_by="side")
    check(hits, table, COLUMNS["side"], 10, least=0.94)
    assert hits.stats["scanned"] < 1.5 * index.search(QUERIES, 10).stats["scanned"]


@pytest.mark.parametrize(("nearest", "recall"), [(1, 0.95), (20, 0.8), (20, 0.99), (75, 0.95), (250, 0.8)])
def test_the_recall_holds_just_beyond_the_excluded_rows(index, table, nearest, recall):
    seen = naive.nearest(table, nearest)
    hits = index.search(QUERIES, 10, recall=recall, exclude=seen)
    check(hits, naive_groups.without(table, seen), None, 10, least=recall - 0.01)
    assert (hits.counts == 10).all()


@pytest.mark.parametrize("earlier", [10, 20, 100])
@pytest.mark.parametrize("count", [300, ASKED])
def test_the_recall_holds_on_what_an_earlier_search_has_left(index, table, earlier, count):
    """The rows that it missed are the hardest to find, and are now much of the true answer."""
    seen = index.search(QUERIES[:count], earlier, recall=0.9).ids
    hits = index.search(QUERIES[:count], 10, recall=0.9, exclude=seen)
    check(hits, naive_groups.without(table[:count], seen), None, 10, least=0.89)


def test_long_exclusions_cost_only_their_own_queries(index, table, seen):
    hits, left = index.search(QUERIES, 10, exclude=seen), naive_groups.without(table, seen)
    check(hits, left, None, 10, least=0.94)
    assert naive_groups.recall(hits.ids[[5, 300]], naive.nearest(left[[5, 300]], 10)) >= 0.9
    short = index.search(QUERIES, 10, exclude=[own[:40] for own in seen])
    assert hits.stats["reranked"] < 1.1 * short.stats["reranked"] + 4 * COUNT / ASKED


@pytest.mark.parametrize("count", [1, 40])
def test_a_few_queries_at_a_time(index, table, seen, count):
    parts = [slice(first, first + count) for first in range(0, 120, count)]
    ids = np.vstack([index.search(QUERIES[own], 10, group_by="book", exclude=seen[own]).ids for own in parts])
    truth = naive_groups.best_groups(naive_groups.without(table[:120], seen[:120]), COLUMNS["book"], 10)
    assert naive_groups.recall(ids, truth) >= 0.925


@pytest.mark.parametrize("keys", [{}, {"same": "side"}, {"different": "kind"}, {"same": "kind", "different": "side"}])
@pytest.mark.parametrize("column", ["book", "kind"])
def test_all_options_together(index, table, seen, keys, column):
    radius, left = float(np.quantile(table, 0.1)), naive_groups.without(table, seen)
    left[(left > radius) | (_TOPICS >= 500)] = np.inf
    for option, name in keys.items():
        left[(ASKING[name].to_numpy()[:, None] == COLUMNS[name]) != (option == "same")] = np.inf
    options = {"group_by": column, "per_group": 2, "exclude": "seen", "max_distance": radius, "where": "topic < 500"}
    queries = ASKING.append_column("seen", pa.array(seen))
    check(index.search(queries[:200], 4, exact=True, **options, **keys), left[:200], COLUMNS[column], 4, 2)
    check(index.search(queries, 4, **options, **keys), left, COLUMNS[column], 4, 2, 0.94)


@pytest.mark.parametrize(("options", "method"), [({"graph": True}, "graph"), ({"family": "cross-polytope"}, "buckets")])
def test_other_structures(tmp_path, monkeypatch, options, method):
    monkeypatch.setattr("fastidx.graph.choice._SURELY_CHEAPER", np.inf)  # on so few rows the buckets would win
    index, table = built(tmp_path / "index", metric="cosine", **options), naive.distances(QUERIES, ROWS, "cosine")
    seen = naive.nearest(table, 15)
    for column in None, "doc", "book":
        hits = index.search(QUERIES, 10, group_by=column, exclude=seen)
        check(hits, naive_groups.without(table, seen), COLUMNS.get(column), 10, least=0.94)
        assert column == "book" or hits.stats["method"] == method


def made(form, count):
    """(rows in a form, the same rows dense, a metric)"""
    random = np.random.default_rng(count)
    if form == "cp":
        factors = [own.astype(np.float32) for own in random_factors(random, count, (4, 3, 4), 2)]
        return fastidx.CPTensors(factors), cp_dense(factors), "l2"
    if form == "tt":
        cores = [own.astype(np.float32) for own in random_cores(random, count, (4, 3, 4), (2, 2))]
        return fastidx.TTTensors(cores), tt_dense(cores), "cosine"
    if form == "bits":
        bits = random.random((count, 128)) < 0.4
        return np.packbits(bits, axis=1), bits, "hamming"
    dense = ((random.random((count, 200)) < 0.1) * random.lognormal(0, 0.4, (count, 200))).astype(np.float32)
    return scipy.sparse.csr_array(dense), dense, "dot"


@pytest.mark.parametrize("form", ["bits", "sparse", "cp", "tt"])
def test_other_forms_of_row(tmp_path, form):
    (rows, dense, metric), (queries, dense_queries, _) = made(form, 4000), made(form, 200)
    groups = np.where(np.arange(4000) % 10 < 8, 0, np.arange(4000) // 20)
    index, table = (
        built(tmp_path / "index", rows, {"doc": groups}, metric=metric),
        naive.distances(dense_queries, dense, metric),
    )
    seen = naive.nearest(table, 12)
    left, options = naive_groups.without(table, seen), {"exclude": "seen", "metadata": pa.table({"seen": list(seen)})}
    check(index.search(queries, 5, exact=True, **options), left, None, 5)
    check(index.search(queries, 5, exact=True, group_by="doc", per_group=2, **options), left, groups, 5, 2)
    check(index.search(queries, 5, group_by="doc", per_group=2, **options), left, groups, 5, 2, 0.925)


@pytest.mark.parametrize("count", [1, 30, ASKED])
def test_a_greatest_distance_cuts_a_plain_search(index, count):
    plain = index.search(QUERIES[:count], 10)
    hits, kept = (
        index.search(QUERIES[:count], 10, max_distance=plain.distances[0, 3]),
        plain.distances <= plain.distances[0, 3],
    )
    np.testing.assert_array_equal(hits.ids, np.where(kept, plain.ids, -1))
    np.testing.assert_array_equal(hits.distances, np.where(kept, plain.distances, np.inf))
    assert hits.counts[0] == 4 and len(hits.to_arrow()) == kept.sum()
    assert index.search(QUERIES[:count], 10).counts.min() == 10


def test_a_file_of_hits_from_a_stream_of_queries(index, seen, tmp_path):
    options = {"group_by": "doc", "per_group": 12, "exact": True, "query_id": "name", "exclude": seen}
    hits = index.search(ASKING, 3, **options)
    pq.write_table(ASKING.drop_columns("vector"), tmp_path / "columns.parquet")
    stream = (QUERIES[first : first + 70] for first in range(0, ASKED, 70))
    index.search(
        stream, 3, metadata=tmp_path / "columns.parquet", out=tmp_path / "hits.parquet", memory="1MB", **options
    )
    with pytest.raises(fastidx.InputError, match=r"columns\.parquet"):
        index.search(QUERIES, 3, metadata=tmp_path / "columns.parquet", out=tmp_path / "columns.parquet", **options)
    written = pq.read_table(tmp_path / "hits.parquet")
    assert written.drop_columns("distance").equals(hits.to_arrow().drop_columns("distance"))
    assert len(written) == hits.counts.sum() < hits.ids.size
    np.testing.assert_array_equal(hits.ids[written["query"].to_numpy() // 7, written["rank"].to_numpy()], written["id"])


LINE, ORIGIN = np.arange(8, dtype=np.float32)[:, None].repeat(2, axis=1), np.zeros((3, 2), np.float32)


@pytest.fixture
def small(tmp_path):
    names = ["007", *"bcdefgh"]
    rows = table_of(LINE, name=names, doc=["x", "y", "x", None, None, "x", "z", "z"], tags=[[n] for n in names])
    return fastidx.build(rows, tmp_path / "small", id_column="name", keep=["doc", "tags"])


def test_the_slots_of_small_groups_and_nulls(small):
    hits = small.search(ORIGIN[0], 6, group_by="doc", per_group=2)
    assert hits.ids.tolist() == [["007", "c", "b", None, "d", None, "e", None, "g", "h", None, None]]
    assert hits.counts.tolist() == [7] and hits.to_arrow()["rank"].to_pylist() == [0, 1, 2, 4, 6, 8, 9]
    assert pickle.loads(pickle.dumps(hits)).to_arrow().equals(hits.to_arrow())
    hits = small.search(ORIGIN[0], 5, group_by="doc", per_group=2)  # a gap, though the last slot is used
    assert hits.ids[0, 3] is None and len(hits.to_arrow()) == 7
    assert small.search(ORIGIN[0], 3, group_by="name").ids.tolist() == [["007", "b", "c"]]


def test_changes_and_empty_answers(small):
    options = {"group_by": "doc", "per_group": 2}
    small.search(ORIGIN, 2, **options)
    small.delete(["007"])
    small.add(table_of(LINE[:1] + 0.5, name=["new"], doc=["z"], tags=[["n"]]))
    assert small.search(ORIGIN[0], 3, exclude=["007", "c"], **options).ids.tolist() == [
        ["new", "g", "b", None, "d", None]
    ]
    assert small.search(ORIGIN[:0], 20, exclude=[], **options).ids.shape == (0, 40)
    for nothing in {"where": "doc = none"}, {"max_distance": 0.1}, {"exclude": [["new", *"bcdefgh"]] * 3}:
        hits = small.search(ORIGIN, 2, **options, **nothing)
        assert hits.ids.tolist() == [[None] * 4] * 3 and len(hits.to_arrow()) == 0


LISTS = [["007", "unknown", None, "c", "007"], None, []]


@pytest.mark.parametrize(
    "lists",
    [
        LISTS,
        ({"007", "c"}, set(), ("7",)),
        np.array([["007", "c"], [None, None], ["h", None]], object),
        pd.Series(LISTS),
        pa.chunked_array([pa.array([["b"], *LISTS])[1:]]),
        pa.array(LISTS, pa.large_list(pa.dictionary(pa.int8(), pa.string()))),
    ],
    ids=["lists", "sets", "array", "series", "sliced", "dictionary"],
)
def test_the_forms_of_exclusions(small, lists):
    assert small.search(ORIGIN, 2, exclude=lists).ids.tolist() == [["b", "d"], ["007", "b"], ["007", "b"]]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("q.csv", 'seen,vector\n"[""007"", ""c""]","[0, 0]"\n,"[0, 0]"\n007,"[0, 0]"\n'),
        ("q.jsonl", "".join(f'{{"seen": {own}, "vector": [0, 0]}}\n' for own in ('["007", "c"]', "null", '["007"]'))),
    ],
)
def test_exclusions_in_a_file_of_text(small, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert small.search(tmp_path / name, 2, exclude="seen").ids.tolist() == [["b", "d"], ["007", "b"], ["b", "c"]]
    (tmp_path / name).write_text(
        text.replace('""', "").replace('"007"', "0").replace('"c"', "c").replace("007", "0").replace("c]", "2]")
    )
    numbered = fastidx.build(LINE, tmp_path / "numbered")
    assert numbered.search(tmp_path / name, 2, exclude="seen").ids.tolist() == [[1, 3], [0, 1], [1, 2]]


def test_the_ways_to_write_ids_in_a_cell(tmp_path):
    def first_hits(index, *cells):
        queries = np.zeros((len(cells), 2))
        return index.search(queries, 1, metadata=pa.table({"seen": cells}), exclude="seen").ids[:, 0].tolist()

    numbered = fastidx.build(LINE, tmp_path / "numbered")
    cells = "[ 0  1\n 2]", "0.0", " [1,0] ", "[]", None, "[null, 0, -1]", " ", "[0.0, 1.0]"
    assert first_hits(numbered, *cells) == [3, 1, 2, 0, 0, 1, 0, 2]
    for cell in "[0],[1]", "[0 1 ... 9]", "1,000", "[0.05]", "[[0]]", '["0"]', "9" * 20:
        with pytest.raises(fastidx.InputError, match="column 'seen'"):
            first_hits(numbered, "[1]", cell)
    named = fastidx.build(LINE, tmp_path / "named", ids=["17", 'é, "x"', *"cdefgh"])
    assert first_hits(named, r'["\u00e9, \"x\"", null, "17"]', "[17]", "", "17") == ["c", 'é, "x"', "17", 'é, "x"']
    with pytest.raises(fastidx.InputError, match="as a JSON list"):
        first_hits(named, '["c"],["d"]')


def test_single_ids_and_the_next_page(small, tmp_path):
    rows = table_of(LINE[:2], name=["007", "b"])
    assert small.search(rows, 1, exclude="name", query_id="name").ids.tolist() == [["b"], ["007"]]
    assert small.search(ORIGIN[0], 1, exclude=[]).ids.tolist() == [["007"]]
    assert small.search(ORIGIN, 1, exclude=[None] * 3).ids.tolist() == [["007"]] * 3
    mixed = [range(2), np.array([]), np.array([0], np.uint8)]
    assert fastidx.build(LINE, tmp_path / "numbered").search(ORIGIN, 1, exclude=mixed).ids.tolist() == [[2], [0], [1]]
    first = small.search(ORIGIN, 5)
    assert small.search(ORIGIN, 5, exclude=first.ids).ids.tolist() == [["f", "g", "h", None, None]] * 3
    ids = [uuid.UUID(int=number) for number in range(8)]
    named = fastidx.build(LINE, tmp_path / "named", ids=ids)
    for lists in ids[:2], [ids[:2]]:
        assert named.search(ORIGIN[0], 1, exclude=lists).ids[0, 0] == str(ids[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_by": "title"}, r"group_by='title' is not a column of the index.*keep='title'"),
        ({"group_by": ["doc"]}, "the name of one kept column"),
        ({"group_by": "tags"}, "holds list.*name a column of text or numbers"),
        ({"per_group": 2}, "name their column in group_by"),
        ({"group_by": "doc", "per_group": 0}, "per_group must be"),
        ({"group_by": "doc", "per_group": 1 << 19}, "k times per_group"),
        ({"max_distance": -1}, "max_distance must be a number of at least 0"),
        ({"max_distance": float("nan")}, "max_distance must be"),
        ({"exclude": "seen"}, "the queries have no columns, and 'seen' is needed"),
        ({"exclude": 3}, "exclude must be a column of the queries, or a list"),
        ({"exclude": ["b", "c", "d"]}, "exclude has 1 list.*has 3 queries"),
        ({"exclude": [["b"], "cd", []]}, "a list for each query"),
        ({"exclude": [[1], [], []]}, "the ids of this index are strings, and exclude holds numbers"),
        ({"exclude": [["b"], [1], []]}, "all integers or all strings"),
        ({"exclude": "seen", "metadata": pa.table({"seen": ["[b]"] * 3})}, "write the ids as a JSON list"),
        ({"exclude": "seen", "metadata": pa.table({"seen": [["b"]]})}, "one row of metadata for each vector"),
        ({"exclude": "seen", "metadata": pa.table({"other": [1, 2, 3]})}, "has no column 'seen'"),
        ({"metadata": pa.table({"seen": [1, 2, 3]})}, "name the columns to take from the metadata"),
    ],
)
def test_mistakes_are_named(small, options, message):
    with pytest.raises(fastidx.InputError, match=message):
        small.search(ORIGIN, **options)


@pytest.mark.parametrize("lists", [2, 4])
def test_a_stream_must_have_a_list_for_each_query(small, lists):
    with pytest.raises(fastidx.InputError, match=f"exclude has {lists} lists"):
        small.search(iter([ORIGIN[:2], ORIGIN[2:]]), exclude=[["b"]] * lists)
