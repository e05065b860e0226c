"""add, delete, get, compact, tune, evaluate, info and where."""

import datetime
import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from lifecycle import assert_exact, brute_force, leftovers, manifest_of, points, table_of

import fastidx

ROWS, QUERIES = points(3000), points(200, seed=1)


@pytest.fixture
def index(tmp_path):
    table = table_of(ROWS[:50], doc=[f"d{number}" for number in range(50)], year=np.arange(50))
    return fastidx.build(table, tmp_path / "index", id_column="doc", keep="year")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index: index.add(ROWS[:1]), "'doc', 'year'"),
        (lambda index: index.add(table_of(ROWS[:1], year=[1])), "no column 'doc'"),
        (lambda index: index.add(table_of(ROWS[:1], doc=[1], year=[1])), "string ids"),
        (lambda index: index.add(table_of(ROWS[:1], doc=["new"], year=["soon"])), "'year' has 'soon'"),
        (lambda index: index.add(table_of(ROWS[:1], doc=["d7"], year=[1])), "'d7'.*replace"),
        (lambda index: index.add(table_of(ROWS[:2], doc=["a", "a"], year=[1, 2]), replace=True), "'a' more than once"),
        (lambda index: index.add(ROWS[:1], on_invalid="ignore"), "on_invalid"),
        (lambda index: index.delete(["d1", "nowhere"]), "'nowhere'"),
        (lambda index: index.delete([1]), "strings"),
        (lambda index: index.delete(["d1", None]), "strings"),
        (lambda index: index.get(["nowhere"]), "missing_ok"),
        (lambda index: index.compact(memory="a lot"), "memory"),
        (lambda index: index.tune(ROWS[:0]), "no queries"),
    ],
)
def test_a_refused_change_changes_nothing(index, change, message):
    before = manifest_of(index.path)
    with pytest.raises(fastidx.InputError, match=message):
        change(index)
    assert manifest_of(index.path) == before and not leftovers(index.path)


def test_a_change_is_checked_against_the_version_that_it_would_change(index):
    fastidx.build(points(5, 3), index.path, overwrite=True)
    with pytest.raises(fastidx.InputError, match="dimension 3"):
        index.tune(QUERIES)
    assert index.delete([1]) == 1


def test_get_follows_the_order_and_repeats_of_its_ids_and_delete_counts_once(index):
    assert index.get(["d9", "x", "d2", "d9"], missing_ok=True)["year"].to_pylist() == [9, 2, 9]
    assert index.delete(["d9", "d9"]) == 1


def test_compact_frees_the_space_of_deleted_rows(tmp_path):
    index = fastidx.build(ROWS, tmp_path / "index")
    index.delete(range(300, 3000))
    before = index.info()
    index.compact()
    after = json.loads(json.dumps(index.info()))
    assert "compact" in before["warnings"][0] and after["warnings"] == []
    assert (before["deleted"], after["deleted"], after["rows"], after["segments"]) == (2700, 0, 300, 1)
    assert after["bytes"] == sum(file.stat().st_size for file in index.path.glob("*.arrow")) < before["bytes"] / 5
    assert_exact(index.search(QUERIES), ROWS[:300], QUERIES)


def test_info_warns_of_a_skewed_bucket(tmp_path):
    (warning,) = fastidx.build(np.vstack([ROWS[:500], np.ones((2000, 8))]), tmp_path / "index").info()["warnings"]
    assert "skewed" in warning and "duplicates" in warning


def test_tune_is_committed_and_evaluate_measures_what_search_delivers(tmp_path):
    rows = points(20_000)
    index = fastidx.build(rows, tmp_path / "index")
    index.tune(QUERIES)
    index = fastidx.open(index.path)
    assert index.info()["calibrated_on"] == "queries"
    truth = brute_force(rows, QUERIES, 10)[0]
    for row in index.evaluate(QUERIES).to_pylist():
        found = index.search(QUERIES, recall=row["target"]).ids
        assert row["recall"] == pytest.approx((found[:, :, None] == truth[:, None]).any(axis=2).mean())
        assert row["recall"] >= row["target"] - 0.02


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    columns = {
        "doc": [10, 11, 12, 13],
        "lang": ["de", "it's", "007", None],
        "year": pa.array([2019, 2020, None, 2022], pa.int16()),
        "the score": pa.array([0.1, 0.5, 0.9, -1], pa.float32()),
        "open": [True, False, True, None],
        "day": [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)],
        "time": pa.array([0, 3600, 7200, None], pa.timestamp("s", "+01:00")),
        "distance": [1, 2, 3, 4],
    }
    folder = tmp_path_factory.mktemp("labelled")
    return fastidx.build(table_of(ROWS[:4], **columns), folder, id_column="doc", keep=list(columns)[1:])


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("lang = 'de'", [10]),
        ("lang == 007", [12]),
        ("lang = 'it''s'", [11]),
        ("lang <> de", [11, 12]),
        ("year>=2020 AND id<13", [11]),
        ("year < 2019.5 or doc = 12 and open = true", [10, 12]),
        ("(year < 100000 or doc = 12) and not open = true", [11]),
        ("year in (2019, 2022, 100000)", [10, 13]),
        ("year not in (2019)", [11, 13]),
        ("not year in (2019)", [11, 13]),
        ("lang is null or year is null", [12, 13]),
        ("open is not null", [10, 11, 12]),
        ('"the score" in (0.1, -1)', [10, 13]),
        ("day > 2024-01-02", [12, 13]),
        ("time >= '1970-01-01 02:00' and time < 1970-01-01T02:00Z", [11]),
        ("id > 99", []),
        (pc.field("lang").isin(["de", "007"]), [10, 12]),
        (pc.field("open"), [10, 12]),
        (pc.scalar(True), [10, 11, 12, 13]),
    ],
    ids=str,
)
def test_where_passes_these_rows(labelled, where, ids):
    assert sorted(labelled.search(QUERIES[0], where=where).to_arrow()["id"].to_pylist()) == ids


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("", "missing"),
        ("colour = 'red'", "no column 'colour'"),
        ("lang = 'de", "quote"),
        ("year = soon", "'soon' is not a value"),
        ("year = 1 2", "'2' is unexpected"),
        ("(year = 1", r"'\)' is missing"),
        ("print('hello')", "no column"),
        ("(" * 5000, "terms"),
        (pc.field("colour").isin([1, 2]), "the columns are id, lang"),
        (pc.field("lang") == 1, "cannot be used"),
        (pc.field("year"), "not true or false"),
        (np.ones(100, bool), "PyArrow expression"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_filter_is_refused_in_one_line(labelled, where, message):
    with pytest.raises(fastidx.InputError, match=message) as caught:
        labelled.search(QUERIES[0], where=where)
    assert "\n" not in str(caught.value)


def test_a_kept_column_does_not_hide_a_result_column(labelled):
    (hit,) = labelled.search(ROWS[2], 1).to_arrow().to_pylist()
    assert (hit["distance"], hit["distance_kept"]) == (0, 3)
