"""The forms of text filters, and the order of values however they are spelled."""

import datetime as dt
import decimal
import tempfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import fastidx


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(**columns):
    return pa.table({"vector": [[float(n), 1.0] for n in range(len(next(iter(columns.values()))))], **columns})


def indexed(**columns):
    return fastidx.build(rows_of(**columns), tempfile.mkdtemp(dir="."), keep=list(columns))


def passing(index, where):
    return sorted(index.search(np.zeros(2), 99, where=where).to_arrow()["id"].to_pylist())


@pytest.fixture(scope="module")
def documents(tmp_path_factory):
    columns = {
        "path": ["docs/a.md", "src/a_b.py", "Docs/50%", None],
        "year": [1999, 2005, 2010, None],
        "seen": [2000.5, 2005.0, 2001.0, 2001.0],
        "tags": [["a", "b"], [], None, ["en", "path", None]],
        "sizes": pa.array([[1, 2], [3, 4], [2, 2], [5, 6]], pa.list_(pa.int8(), 2)),
        "meta": [
            {"lang": "de", "at": {"page": 1}},
            {"lang": "en", "at": None},
            None,
            {"lang": "de", "at": {"page": 9}},
        ],
        "meta.lang2": ["x", "y", "x", "y"],
        "extra": pa.array([[("k", 1)], [("k", 2)], [], None], pa.map_(pa.string(), pa.int64())),
        "source": ["en", "de", "a", "en"],
        "target": ["en", "en", "source", None],
        "like": ["between", "like", "in", "and"],
        "between": [1, 2, 3, 4],
        "1": [4, 3, 2, 1],
        "true": [False, False, True, True],
        "open": [True, False, True, False],
    }
    return fastidx.build(rows_of(**columns), tmp_path_factory.mktemp("documents"), column="vector", keep=list(columns))


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ("path like 'docs/%'", [0]),
        ("path NOT LIKE docs/%", [1, 2]),
        ("not path like '_ocs%'", [1]),
        (r"path like '%\%'", [2]),
        ("path like 'docs/a.m'", []),
        ("year between 2005 and 2010", [1, 2]),
        ("year not between 2001 and 2009.5 and id > 0", [2]),
        ("seen between year and 2004", [0]),
        ("'a' in tags", [0]),
        ("a not in tags", [1, 3]),
        ("not 'a' in tags or 2 in sizes", [0, 1, 2, 3]),
        ("2 in sizes", [0, 2]),
        ("300 in sizes or 2.5 in sizes", []),
        ("source in tags", [3]),
        ("path in tags", [3]),  # the lists hold that very word
        ("meta.lang = de", [0, 3]),
        ("meta.lang != de", [1]),
        ("meta.at.page > 1 or meta.lang is null", [2, 3]),
        ("meta.lang like 'e%' and meta.lang2 = y", [1]),
        ("meta.lang = source", []),
        ("source != meta.lang", [0, 1, 3]),
        ("extra.k >= 2", [1]),
        ("tags[0] = en", [3]),
        ("source = target", [0]),
        ("source != target", [1, 2]),
        ("source < target", [1, 2]),
        ("source = 'target'", []),
        ("source in (target, de)", [0, 1]),
        ("target = source", [2]),  # the column holds that very word
        ("year < seen", [0]),
        ("year = seen", [1]),
        ("between > id", [0, 1, 2, 3]),
        ("like = between", [0]),
        ("like like like", [1]),
        ("like in (in, and)", [2, 3]),
        ("between between 2 and 3", [1, 2]),
        ("between = 1", [0]),
        ("open = true", [0, 2]),
        ("source = source", []),
    ],
)
def test_the_forms_of_a_filter(documents, where, ids):
    assert passing(documents, where) == ids


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("year like '19%'", "like needs text"),
        ("year between 1 2", "'and' is missing"),
        ("'a' in path", "no column of lists"),
        ("source in en", "put values in brackets"),
        ("meta.author = x", "no column 'meta.author'.*meta.lang"),
        ("source = year", "cannot be compared.*quotes"),
        ("meta = de", "not a value"),
        ("tags > sizes", "cannot be compared"),
        ("year > 1,000", "needs quotes"),
        ("source = '\udc80'", "not a value"),
    ],
    ids=ascii,
)
def test_mistakes_are_named(documents, where, message):
    with pytest.raises(fastidx.InputError, match=message) as caught:
        passing(documents, where)
    assert "\n" not in str(caught.value)


def test_a_deleted_row_does_not_make_a_name_a_value():
    index = indexed(a=["b", "x", "y"], b=["x", "x", "x"])
    assert passing(index, "a = b") == [0]
    index.delete([0])
    assert passing(index, "a = b") == [1]


# Each list ascends by meaning, and its second value equals each of the words.
ASCENDING = [
    (["2024-01-15T08:00:00", "2024-01-15T12:00:00", "2024-01-15T18:00:00"], ["2024-01-15 12:00", "1/15/2024 12:00 PM"]),
    (["2024-01-15 08:00", "2024-01-15T12:00:00.000", "2024-01-16"], ["2024-01-15T12:00:00", "15 Jan 2024 12:00"]),
    (["9/30/2023", "1/2/2024", "10/1/2024"], ["2024-01-02", "1/2/2024", "01/02/2024", "January 2nd, 2024"]),
    (["30/9/2023", "1/2/2024", "10/2/2024"], ["2024-02-01", "1/2/2024", "2024-02", "2/2024"]),
    (["03.04.2023", "01.02.2024", "01.03.2024"], ["2024-02-01", "1.2.2024"]),
    (["2024/2/15", "2024/9/5", "2024/10/1"], ["2024-09-05", "2024-09-05T00:00"]),
    (["Sep 30, 2023", "1-Jan-2024", "Thursday, 1 February 2024"], ["2024-01-01", "Jan 2024"]),
    (["1/15/2024 12:30 AM", "1/15/2024 9:05 AM", "1/15/2024 1:00\u202fPM"], ["2024-01-15 09:05"]),
    (["2024-01-15T13:00+09:00", "2024-01-15T12:00Z", "2024-01-15T08:00-05:00"], ["2024-01-15T13:00:00+01:00"]),
    (
        ["2024-01-15 08:00+02", "2024-01-15 12:00+02", "2024-01-15 13:00+02"],
        ["2024-01-15 12:00", "2024-01-15 10:00 UTC"],
    ),
    (
        ["Mon, 15 Jan 2024 13:00:00 +0900", "Mon Jan 15 12:00:00 +0000 2024", "15/Jan/2024:08:00:00 -0500"],
        ["2024-01-15T12:00Z", "20240115T120000Z"],
    ),
    (["9:30", "10:15", "1:00 pm"], ["10:15:00", "10:15 AM"]),
    (["900", "1,200", "10,000"], ["1200", "1,200", "1200.0", "1.2e3"]),
    (["99.5", "1,234", "1,000,000"], ["1234", "1,234"]),
    (["99,5", "1.234,5", "10.000"], ["1234.5", "1234,5", "1.234,50"]),
    (["900", "1\xa0200", "10 000"], ["1200", "1 200"]),
    (["($5.00)", "$9.50", "$1,200"], ["9.5", "$9.5"]),
    (["−20 %", "9 %", "10 %"], ["9", "9%"]),
    (["9", "10", "100"], ["10"]),
    (["9", "9007199254740993", "9007199254740994"], ["9007199254740993"]),
    (["9.5", "18446744073709551617", "18446744073709551618"], ["18446744073709551617"]),
]


@pytest.mark.parametrize(("texts", "words"), ASCENDING, ids=lambda own: own[0])
def test_text_is_ordered_by_what_it_spells(texts, words):
    index = indexed(value=[*texts, None])
    index.add(rows_of(value=["N/A", ""]))
    for own in indexed(value=[*texts, None]), index:
        for word in words:
            found = [passing(own, f"value {sign} '{word}'") for sign in ("<", "<=", "=", ">=", ">")]
            assert found == [[0], [0, 1], [1], [1, 2], [2]], word
            assert passing(own, f"value in ('{word}', other)") == passing(own, f"value between '{word}' and '{word}'")
    assert passing(index, f"value != '{words[0]}'") == [0, 2, 4, 5]


@pytest.mark.parametrize("texts", [texts for texts, _ in ASCENDING], ids=lambda own: own[0])
def test_prefer_has_the_same_order(texts):
    source = pa.table({"vector": [[1.0, 2.0]] * 5, "value": [None, texts[1], texts[2], texts[0], "NA"]})
    for prefer, expected in ("value", texts[2]), ("-value", texts[0]):
        fastidx.deduplicate(source, "out.parquet", radius=0.1, prefer=prefer)
        assert pq.read_table("out.parquet")["value"].to_pylist() == [expected]


@pytest.mark.parametrize(
    ("texts", "word", "cause"),
    [
        (["1/2/2024", "3/4/2024"], "2024-03-01", "day or the month first"),
        (["13/2/2024", "2/13/2024"], "2024-03-01", "has the day first"),
        (["1/15/24", "9/30/23"], "2024-01-01", "year in full"),
        (["2024-01-15T08:00Z", "2024-01-15T09:00"], "2024-01-01", "offset from UTC"),
        (["2024-01-15 08:00 EST", "2024-01-15 09:00 CET"], "2024-01-01", "names its zone"),
        (["2024-01-15", "2024-02-30"], "2024-01-01", "'2024-02-30' is not one"),
        (["2024-01-15", "soon"], "2024-01-01", "'soon' is not one"),
        (["15 März 2024", "1 Dezember 2023"], "2024-01-01", "is not one"),
        (["1,234", "2,345"], "2", "thousands or decimals"),
        (["1.200", "900"], "1000", "thousands or decimals"),
        (["1,5", "2.5"], "2", "decimal comma"),
        (["900 MB", "1.2 GB"], "1000", "different units"),
        (["900", "1.2k"], "1000", "different units"),
    ],
    ids=str,
)
def test_an_unclear_spelling_is_refused(texts, word, cause):
    index = indexed(value=texts)
    with pytest.raises(fastidx.InputError, match=f"column 'value' .*{cause}"):
        passing(index, f"value > {word}")
    with pytest.raises(fastidx.InputError, match=f"prefer='value' .*{cause}"):
        fastidx.deduplicate(rows_of(value=texts), "out.parquet", radius=0.1, prefer="value")
    assert passing(index, f"value = '{texts[0]}'") == [0]


def test_later_rows_settle_a_spelling_or_unsettle_it():
    index = indexed(day=["1/2/2024", "3/1/2024"])
    with pytest.raises(fastidx.InputError, match="day or the month"):
        passing(index, "day = 2024-01-02")
    index.add(rows_of(day=["25/1/2024"]))
    assert passing(index, "day < 2024-02-01") == [1, 2]
    index.add(rows_of(day=["1/25/2024"]))
    with pytest.raises(fastidx.InputError, match="has the day first"):
        passing(index, "day < 2024-02-01")
    index.delete([2])
    assert passing(index, "day < 2024-02-01") == [0, 3]


@pytest.mark.parametrize(
    ("values", "where", "expected"),
    [
        (["007", "7", "7.0"], "value = 7", [1]),
        (["1.1", "1.10"], "value in (1.10)", [1]),
        (["b10", "b9", "a"], "value > b2", [1]),
        (["12-05-33", "12-05-34"], "value in (12-05-34, 12-05-35)", [1]),
        (["900 MB", "5 GB"], "value != '7 GB'", [0, 1]),
        (["1,234", "2,345"], "value = 1234", "thousands or decimals"),
        (["1.2.3", "1.10.0"], "value = 1.2.3", [0]),
        (["2023-12-31", "2024-01-01", "2024-06-30"], "value >= 2024 and value < 20240630", [1]),
        (["2024-01-15T07:59", "2024-01-15T08:01"], "value >= 2024-01-15T08", [1]),
        (["2024-01-15", "2024-01-16"], "value > ''", [0, 1]),
        (["2024-01-15", "2024-01-16"], "value > yesterday", "not a value"),
        (["900", "1000"], "value > 2024-01-01", "not a value"),
        (["5 kg", "10 kg"], "value > '7 lb'", "not a value"),
        (["2024-01-15", "unknown", "15 Jan 2024"], "value = 2024-01-15", [0, 2]),
        (["2024-01-15T23:30+01:00", "2024-07-15T00:30+02:00"], "value > 2024-03-01", [1]),
        (["2024-01-15T23:30+01:00", "2024-07-15T00:30+02:00"], "value > 2024-07-15", "several offsets"),
        (["2024-01-15T08:00"], "value > 2024-01-15T08:00Z", "no offset"),
        (pa.array([None, None], pa.string()), "value > 10 or value = 2024-01-01 or value like a", []),
        ([dt.date(2024, 1, 15), dt.date(2024, 1, 16)], "value >= '2024-01-15 12:00'", [1]),
        ([dt.date(2024, 1, 15), dt.date(2024, 1, 16)], "value in (1/16/2024, 2024-01-01)", [1]),
        ([dt.date(2024, 1, 15)], "value > 1/2/2024", "day or the month"),
        (pa.array([0, 1], pa.timestamp("s")), "value > 1970-01-01T00:00:00.5", [1]),
        (pa.array([0, 3600], pa.timestamp("s", "Europe/Paris")), "value = 'Jan 1, 1970 2:00 AM'", [1]),
        (pa.array([0, 3600 * 10**9], pa.timestamp("ns", "-01:30")), "value = '1969-12-31 23:30'", [1]),
        ([dt.time(9, 30), dt.time(13)], "value > '12:30 pm'", [1]),
        ([900, 1200, 2**60], "value > '1,000' and value < 1e17", [1]),
        ([900, 1200, 2**60 + 1], f"value in (900.0, 0.5, {2**60})", [0]),
        (pa.array([1, 2**64 - 1], pa.uint64()), "value > -1 and value < inf", [0, 1]),
        ([decimal.Decimal("1.10"), decimal.Decimal("1.20")], "value > 1.105", [1]),
    ],
    ids=str,
)
def test_words_meet_columns(values, where, expected):
    if isinstance(expected, list):
        assert passing(indexed(value=values), where) == expected
    else:
        with pytest.raises(fastidx.InputError, match=expected):
            passing(indexed(value=values), where)


def test_columns_meet_each_other_by_meaning():
    index = indexed(
        start=["9/30/2023", "1/15/2024", "10/1/2024"],
        end=["2024-01-01", "2024-01-15", "2024-02-01"],
        due=[dt.date(2024, 1, 15)] * 3,
        price=["900", "1,200", "50"],
        limit=[1000, 1000, 50],
    )
    assert [passing(index, f"start {sign} end") for sign in "<=>"] == [[0], [1], [2]]
    assert [passing(index, f"due {sign} start") for sign in "<=>"] == [[2], [1], [0]]
    assert [passing(index, f"price {sign} limit") for sign in "<=>"] == [[0], [2], [1]]
    with pytest.raises(fastidx.InputError, match="no common order"):
        passing(index, "start < price")


def test_the_order_of_letters_is_never_used_in_silence(caplog):
    assert passing(indexed(name=["1984", "Emma", "Ulysses"]), "name >= 2000") == [1, 2]
    assert "ordered as text" in caplog.text
    index = indexed(day=["2024-01-15T08:00", "2024-01-15T18:00"])
    assert passing(index, pc.field("day") > "2024-01-15T12:00") == [1] and "PyArrow" not in caplog.text
    assert passing(index, pc.field("day") > "2024-01-15 12:00") == [0, 1] and "write the filter as text" in caplog.text


SIZES = ["small", "medium", "large", "huge"]
WORN = ["large", "small", None, "medium"]


@pytest.mark.parametrize("kind", ["frame", "parquet", "feather", "parts", "polars", "batches", "metadata"])
def test_ordered_categories_keep_their_order(kind):
    frame = rows_of(size=WORN).to_pandas().astype({"size": pd.CategoricalDtype(SIZES, ordered=True)})
    frame.to_parquet("rows.parquet", row_group_size=1), frame.to_feather("rows.feather")
    frame[:2].astype({"size": pd.CategoricalDtype(["small", "large"], ordered=True)}).to_parquet("part-0.parquet")
    frame[2:].to_parquet("part-1.parquet")
    sources = {
        "frame": lambda: frame,
        "parquet": lambda: "rows.parquet",
        "feather": lambda: "rows.feather",
        "parts": lambda: "part-*.parquet",
        "polars": lambda: pl.DataFrame(rows_of(size=WORN)).cast({"size": pl.Enum(SIZES)}),
        "batches": lambda: iter([frame[:1], frame[1:]]),
    }
    source = {"source": sources[kind]()} if kind in sources else {"source": np.eye(4, 2), "metadata": frame}
    index = fastidx.build(**source, path="index", keep="size")
    assert index.get([0])["size"].type in (pa.string(), pa.large_string())
    index.add(rows_of(size=["huge"]))
    index.compact()
    index = fastidx.open("index")
    assert passing(index, "size >= medium") == [0, 3, 4] and passing(index, "size between small and large") == [0, 1, 3]
    assert passing(index, "size = tiny") == []
    with pytest.raises(fastidx.InputError, match="small < medium < large < huge"):
        passing(index, "size > tiny")
    index.add(rows_of(size=["tiny"]))
    with pytest.raises(fastidx.InputError, match="'tiny', which has no place"):
        passing(index, "size > small")
    for prefer, expected in (("size", "large"), ("-size", "small")) * (kind in sources):
        fastidx.deduplicate(sources[kind](), "out.parquet", radius=2, prefer=prefer)
        assert pq.read_table("out.parquet")["size"].to_pylist() == [expected]


def test_one_row_among_very_many_settles_the_spelling():
    minutes = np.arange(100_000) * 60
    days = pc.strftime(pa.array(minutes % 86400 + 86400 * (minutes // 86400 % 12), pa.timestamp("s")), "%d/%m/%Y %H:%M")
    index = indexed(day=[*days.to_pylist(), "13/01/1970 00:00"], code=[*map(str, range(100_000)), "1,000,000.5"])
    assert passing(index, "day > '1970-01-12 23:59'") == passing(index, "code > 99999") == [100_000]
    index.delete(range(0, 100_000, 3))
    assert passing(index, "code between 99995 and 1e9") == [99_995, 99_997, 99_998, 100_000]


NANOSECONDS = ["2024-01-15T08:00:00.000000001Z", "2024-01-15T08:00:00.000000002Z", "2024-01-15T08:00:00Z", None]


@pytest.mark.parametrize(
    ("values", "where", "expected"),
    [
        (["en", "de"], "value = id", []),
        (["en", "de"], "value in (en, id)", [0]),
        (["en", "de"], "value != id", [0, 1]),
        (["0", "2"], "value = id", [0]),
        (["1,2", "1,20", "3,4"], "value = '1,2'", [0]),
        (["5m", "5M"], "value != 5M", [0]),
        (["(1)", "-1", "(2)"], "value = '(1)'", [0]),
        (["+4912345", "4912345", "1 555"], "value = 4912345", [1]),
        (["007", "7", "1 555"], "value in (007, 1555)", [0, 2]),
        (["1200", "1,200", "1,000,000"], "value = 1200", [0, 1]),
        (["19.90", "5.00", "100.10", None], "value in (19.9, 5)", [0, 1]),
        (["19.90", "5", "100.10", None], "value != 19.9", [1, 2]),
        (["1.9", "1.10"], "value = 1.1", []),
        (["5 kg", "3 g"], "value != '9 ml'", [0, 1]),
        (["1/2/2024", "3/4/2024"], "value in (1/2/2024, 11/12/2024)", [0]),
        (["2024-02-29", "2024-03-01"], "value <= 2024-02-31", [0]),
        (["2010-11", "2011-12", "2019-20"], "value >= 2011-12", [1, 2]),
        (NANOSECONDS, f"value = {NANOSECONDS[0]}", [0]),
        (NANOSECONDS, "value = '2024-01-15 09:00+01:00'", [2]),
        (NANOSECONDS, f"value > {NANOSECONDS[0]}", [1]),
        (NANOSECONDS, f"not value >= {NANOSECONDS[1]}", [0, 2]),
        (pa.array([0, 1, 1000], pa.timestamp("ns")), "value > 1/1/1970", [1, 2]),
    ],
    ids=str,
)
def test_labels_and_last_digits_keep_their_meaning(values, where, expected):
    assert passing(indexed(value=values), where) == expected


def test_added_categories_take_their_places():
    def frame(values, order):
        return rows_of(size=values).to_pandas().astype({"size": pd.CategoricalDtype(order, ordered=True)})

    index = fastidx.build(frame(["large", "small"], ["small", "large"]), "index", keep="size")
    index.add(frame(["medium"], ["small", "medium", "large"]))
    assert passing(index, "size >= medium") == [0, 2]
