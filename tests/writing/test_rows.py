"""Tiny indexes, bad rows, ids and containers, from the source to the answer."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from lifecycle import assert_exact, leftovers, points, table_of

import fastidx

ROWS, QUERIES = points(200), points(10, seed=1)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "index"


@pytest.mark.parametrize("dimension", [1, 3, 17])
@pytest.mark.parametrize("count", [0, 1, 3, 20])
def test_tiny_indexes_answer_exactly_with_the_same_padding(folder, count, dimension):
    rows = points(count, dimension)
    index = fastidx.build(rows, folder)
    for queries in points(0, dimension), points(1, dimension, 1), points(1000, dimension, 2):
        for effort in {}, {"exact": True}, {"probes": 1, "rerank": 20}:
            hits = index.search(queries, 5, **effort)
            assert hits.ids.shape == hits.distances.shape == (len(queries), 5)
            assert_exact(hits, rows, queries)
            assert (hits.ids[:, count:] == -1).all() and (hits.distances[:, count:] == np.inf).all()
            assert len(hits.to_arrow()) == len(queries) * min(count, 5)


def test_string_ids_are_padded_with_none(folder):
    hits = fastidx.build(ROWS[:2], folder, ids=["a", "b"]).search(ROWS[1], 4)
    assert hits.ids.tolist() == [["b", "a", None, None]]


@pytest.mark.parametrize("family", ["auto", "cs-srp", "cs-e2lsh", "cross-polytope"])
@pytest.mark.parametrize("emptied", [False, True])
def test_an_empty_index_does_everything_and_can_grow(folder, tmp_path, emptied, family):
    index = fastidx.build(ROWS[: 20 * emptied], folder, family=family)
    index.delete(range(20 * emptied))
    for number in range(2):
        assert len(index) == index.info()["rows"] == len(index.get([])) == len(index.knn_graph(3)) == 0
        assert len(index.pairs(1)) == len(index.duplicates(1)) == len(index.range_search(QUERIES, 1)) == 0
        assert not index.search(QUERIES, where="id > 3").counts.any()
        assert set(index.evaluate(QUERIES)["recall"].to_pylist()) == {1}
        assert len(pq.read_table(index.export(tmp_path / str(number), vectors=True) / "rows.parquet")) == 0
        index.tune(QUERIES)
        index.compact()
    index.add(ROWS)
    assert_exact(index.search(QUERIES, probes=10_000, rerank=200), ROWS, QUERIES, np.arange(200) + 20 * emptied)


def test_identical_rows_all_count_as_hits(folder):
    rows = np.tile(ROWS[:10], (100, 1))
    index = fastidx.build(rows, folder)
    assert_exact(index.search(QUERIES, 200), rows, QUERIES)
    assert {len(set(ids)) for ids in index.search(QUERIES, 200, probes=1, rerank=1).ids.tolist()} == {200}


@pytest.mark.parametrize("bad", [[np.nan] * 8, [0] * 7 + [np.inf], None, [1.0] * 7, [None] + [1.0] * 7])
def test_a_bad_row_in_the_last_chunk_is_named_or_skipped(folder, tmp_path, caplog, bad):
    rows, file = points(6000), tmp_path / "rows.parquet"
    cells = [*rows[:5990].tolist(), bad, *rows[5991:].tolist()]
    pq.write_table(pa.table({"vector": pa.array(cells, pa.list_(pa.float32()))}), file)
    with pytest.raises(fastidx.InputError, match=r"rows\.parquet, row 5990"):
        fastidx.build(file, folder / "inner", memory="1MB")
    assert not folder.exists()
    index = fastidx.build(file, folder, memory="1MB", on_invalid="skip")
    assert (len(index), index.info()["skipped"]) == (5999, 1) and "row 5990" in caplog.text
    assert index.search(rows[[5989, 5991]], 1, exact=True).ids.tolist() == [[5989], [5991]]
    with pytest.raises(fastidx.InputError, match="row 5990"):
        index.add(file)
    assert len(fastidx.open(folder)) == 5999 and not leftovers(folder)


def test_skipped_rows_use_up_their_numbers(folder):
    index = fastidx.build(np.vstack([ROWS[9:10], np.full((4, 8), np.nan)]), folder, on_invalid="skip")
    assert index.add(np.vstack([ROWS[:2], np.full((1, 8), np.nan)]), on_invalid="skip") == 2
    index.add(ROWS[2:3])
    assert index.search(ROWS[:3], 1).ids.tolist() == [[5], [6], [8]] and index.info()["skipped"] == 5


def test_skipping_every_row_is_an_error(folder):
    bad = np.full((5, 8), np.nan)
    with pytest.raises(fastidx.InputError, match=r"every row.*row 0.*NaN"):
        fastidx.build(bad, folder, on_invalid="skip")
    assert not folder.exists()
    with pytest.raises(fastidx.InputError, match="every row"):
        fastidx.build(ROWS, folder).add(bad, on_invalid="skip")
    assert fastidx.open(folder).info()["skipped"] == 0 and not leftovers(folder)


def test_a_repeated_word_can_be_skipped(folder, tmp_path):
    (tmp_path / "a.vec").write_text("3 2\na 1 2\nb 3 4\na 5 6\n")
    with pytest.raises(fastidx.InputError, match=r"line 4: the id 'a'"):
        fastidx.build(tmp_path / "a.vec", folder)
    index = fastidx.build(tmp_path / "a.vec", folder, on_invalid="skip")
    assert len(index) == 2 and index.get("a")["vector"].to_pylist() == [[1, 2]]
    assert index.search(tmp_path / "a.vec", 1).ids.tolist() == [["a"], ["b"], ["b"]]


def test_a_set_of_ids_can_be_deleted(folder):
    assert fastidx.build(ROWS, folder).delete({1, 2}) == 2


@pytest.mark.parametrize(
    ("queries", "message"), [(np.ones((2, 7)), "dimension 7"), (np.array([[0] * 8, [np.nan] * 8], np.float32), "row 1")]
)
def test_bad_queries_and_additions_are_refused(folder, queries, message):
    index = fastidx.build(ROWS, folder)
    for call in index.search, index.add, index.tune, index.evaluate:
        with pytest.raises(fastidx.InputError, match=message):
            call(queries)


@pytest.mark.parametrize(
    "ids",
    [
        [-1, 2**53 + 1, 2**63 - 1, -(2**63), 0],
        [2**63 - 5 + number for number in range(5)],
        ["007", "7", "", "ид 索引 🙂", str(uuid.UUID(int=7))],
    ],
)
def test_ids_come_back_as_they_were_given(folder, tmp_path, ids):
    index = fastidx.build(ROWS[:3], folder, ids=ids[:3])
    index.add(ROWS[3:5], ids=ids[3:])
    for number in range(2):
        hits = index.search(ROWS[:5], 1)
        assert hits.ids[:, 0].tolist() == hits.to_arrow()["id"].to_pylist() == ids
        assert index.get(ids[::-1]).to_pydict() == {"id": ids[::-1], "vector": ROWS[4::-1].tolist()}
        exported = index.export(tmp_path / str(number))
        assert pq.read_table(exported / "rows.parquet")["id"].to_pylist() == ids
        assert pq.read_table(exported / "codes.parquet")["id"].to_pylist() == ids
        index.compact()
    assert index.delete(ids[2]) == 1 and ids[2] not in index.search(ROWS[2], 4).ids


def test_uuids_become_strings_and_find_their_rows(folder):
    ids = [uuid.UUID(int=number) for number in range(3)]
    assert fastidx.build(ROWS[:3], folder, ids=ids).get(ids[1])["id"].to_pylist() == [str(ids[1])]


@pytest.mark.parametrize("name", [int, "n{}".format])
@pytest.mark.parametrize("places", [(3, 4), (3, 19_999)])
def test_a_repeated_id_is_named(folder, name, places):
    ids = [name(number) for number in range(20_000)]
    ids[places[1]] = ids[places[0]]
    with pytest.raises(fastidx.InputError, match=rf"id {ids[3]!r} more than once \(rows 3 and {places[1]}\)"):
        fastidx.build(points(20_000), folder, ids=ids, memory="1MB")
    assert not folder.exists()


def test_no_row_number_is_used_twice(folder):
    index = fastidx.build(ROWS[:100], folder)
    index.delete(range(95, 100))
    index.compact()
    index.add(ROWS[100:105])
    index.add(ROWS[105:106], ids=[500])
    index.delete([500])
    index.add(ROWS[106:107])
    assert index.search(ROWS[[100, 104, 106]], 1).ids.tolist() == [[100], [104], [501]]
    index.add(ROWS[107:108], ids=[2**63 - 1])
    with pytest.raises(fastidx.InputError, match="overflow"):
        index.add(ROWS[108:109])


WHOLE = np.random.default_rng(0).integers(0, 100, (200, 8))


@pytest.mark.parametrize(
    "rows",
    [
        *(WHOLE.astype(dtype) for dtype in ("uint8", "int8", "float16", "float64", ">f4", "int64")),
        WHOLE > 50,
        np.asfortranarray(ROWS),
        points(400, 16)[::2, ::2],
        ROWS.astype(np.float64) / 3,
    ],
    ids=lambda rows: f"{rows.dtype}{rows.strides}",
)
def test_any_array_gives_the_neighbours_of_a_clean_one(folder, rows):
    index = fastidx.build(rows, folder)
    assert_exact(index.search(rows[:10], 5), rows, rows[:10])
    assert index.get([7])["vector"].to_pylist() == [rows[7].tolist()]


def test_rows_of_different_types_share_an_index(folder):
    parts = [WHOLE[:50].astype(np.uint8), ROWS[:50] * 30, -WHOLE[50:100].astype(np.int8), ROWS[50:100] / np.float64(3)]
    index, rows = fastidx.build(parts[0], folder), np.vstack(parts)
    index.add(ROWS[:0])
    assert index.info()["dtype"] == "uint8"
    for part in parts[1:]:
        index.add(part)
    for _ in range(2):
        assert_exact(index.search(rows[::10]), rows, rows[::10])
        assert index.get(range(200))["vector"].to_pylist() == rows.tolist()
        index.compact()


@pytest.mark.parametrize("container", ["parquet", "parts", "feather", "csv", "jsonl", "pandas", "polars", "batches"])
def test_ids_and_kept_columns_stay_with_their_vectors(folder, tmp_path, container):
    ids, labels = [f"d{number}" for number in range(200)], [f"class {number // 70}" for number in range(200)]
    table, source = table_of(ROWS, doc=ids, label=pa.array(labels).dictionary_encode()), tmp_path / f"x.{container}"
    if container == "parquet":
        pq.write_table(table, source, row_group_size=33)
    elif container == "parts":
        source.mkdir()
        (source / "_SUCCESS").touch()
        for number, part in enumerate([table[:50], table[:0], table[50:]]):
            pq.write_table(part, source / f"part-{number}.parquet")
    elif container == "feather":
        pyarrow.feather.write_feather(table, source, compression="zstd", chunksize=33)
    elif container == "csv":
        pd.DataFrame(ROWS).add_prefix("x").assign(doc=ids, label=labels).to_csv(source, sep=";", decimal=",")
    elif container == "jsonl":
        pl.from_arrow(table).write_ndjson(source)
    else:
        source = {"pandas": table.to_pandas(), "polars": pl.from_arrow(table), "batches": iter(table.to_batches(33))}
        source = source[container]
    hits = fastidx.build(source, folder, id_column="doc", keep=["label"]).search(QUERIES)
    assert_exact(hits, ROWS, QUERIES, ids)
    assert hits.to_arrow()["label"].to_pylist() == [labels[ids.index(found)] for found in hits.ids.ravel()]
