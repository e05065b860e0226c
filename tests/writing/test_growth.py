"""A kept value comes back as it went in, or is refused. The kept schema grows to that end."""

import json
import shutil
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading import command, write

import fastidx

ROWS = np.random.default_rng(0).standard_normal((1300, 4)).astype(np.float32)
DAY, NOON = date(2024, 5, 1), datetime(2024, 5, 1, 12, 30)
REQUIRED = pa.struct([pa.field("a", pa.int64(), nullable=False)])
WEIGHTS = pa.map_(pa.string(), pa.int8())

# (the old value, the new one, both as they come back)
GROWN = {
    "key": (pa.array([{"a": 1}]), pa.array([{"b": "x"}]), [{"a": 1, "b": None}, {"a": None, "b": "x"}]),
    "deep key": (
        pa.array([{"m": [{"a": 1}]}]),
        pa.array([{"m": [{"a": 0.5, "b": True}, None]}]),
        [{"m": [{"a": 1, "b": None}]}, {"m": [{"a": 0.5, "b": True}, None]}],
    ),
    "empty key": (pa.array([{"a": None}]), pa.array([{"a": 3}]), None),
    "required key": (pa.array([{"a": 1}], REQUIRED), pa.array([{"a": None}]), None),
    "required record": (pa.array([{"a": 1}], REQUIRED), pa.array([None]), None),
    "no keys": (pa.array([{"a": 1}]), pa.array([{}]), [{"a": 1}, {"a": None}]),
    "empty list": (pa.array([[]]), pa.array([["a", "b"]]), None),
    "longer list": (pa.array([[1, 2]], pa.list_(pa.int8(), 2)), pa.array([[1, 2, 300]]), None),
    "map": (pa.array([[("a", 1)]], WEIGHTS), pa.array([[("b", 0.5)]], pa.map_(pa.string(), pa.float64())), None),
    "empty": (pa.array([None]), pa.array([9]), None),
    "empty to record": (pa.array([None]), pa.array([{"a": [1]}]), None),
    "fraction": (pa.array([1]), pa.array([2.5]), None),
    "wider": (pa.array([1], pa.int8()), pa.array([2**40]), None),
    "negative": (pa.array([200], pa.uint8()), pa.array([-1]), None),
    "unsigned": (pa.array([-1]), pa.array([2**64 - 1], pa.uint64()), None),
    "double": (pa.array([0.5], pa.float32()), pa.array([0.1]), None),
    "past float32": (pa.array([0.5], pa.float32()), pa.array([2**24 + 1]), None),
    "places": (pa.array([Decimal("1.5")]), pa.array([Decimal("100.125")]), None),
    "whole decimal": (pa.array([Decimal("1.5")]), pa.array([1000]), None),
    "hour": (pa.array([DAY]), pa.array([NOON]), [datetime(2024, 5, 1), NOON]),
    "day": (pa.array([NOON]), pa.array([DAY]), [NOON, datetime(2024, 5, 1)]),
    "microsecond": (pa.array([NOON], pa.timestamp("s")), pa.array([NOON.replace(microsecond=7)]), None),
    "zone": (pa.array([NOON.replace(tzinfo=UTC)]), pa.array([NOON.replace(tzinfo=timezone(timedelta(hours=2)))]), None),
}
REFUSED = {
    "old integer": (pa.array([2**53 + 1]), pa.array([0.5])),
    "new integer": (pa.array([0.5]), pa.array([2**53 + 1])),
    "deep integer": (pa.array([{"a": [2**53 + 1]}]), pa.array([{"a": [0.5]}])),
    "long decimal": (pa.array([0.5]), pa.array([Decimal("0.12345678901234567890123")])),
    "bytes": (pa.array([{"a": 1}]), pa.array([{"a": b"\xff"}])),
    "truth": (pa.array([True]), pa.array([5])),
    "code": (pa.array([1]), pa.array(["007"])),
    "word": (pa.array([{"a": 1}]), pa.array([{"a": "iv"}])),
    "no zone": (pa.array([NOON.replace(tzinfo=UTC)]), pa.array([NOON])),
    "zone": (pa.array([DAY]), pa.array([NOON.replace(tzinfo=UTC)])),
    "number for a time": (pa.array([NOON]), pa.array([5])),
    "one for a list": (pa.array([[1]]), pa.array([5])),
}


def table(values, first=0):
    ids = range(first, first + len(values))
    return pa.table({"id": ids, "v": list(ROWS[ids]), "value": values})


def build(source, folder, keep="value", **options):
    return fastidx.build(source, folder / "index", id_column="id", keep=keep, **options)


def values(index, ids):
    return index.get(ids)["value"].to_pylist()


def as_files(parts, folder):
    for number, part in enumerate(parts):
        pq.write_table(part, folder / f"{number}.parquet")
    return folder / "*.parquet"


def added(parts, folder):
    index = build(parts[0], folder)
    index.add(parts[1])
    return index


WAYS = {
    "add": added,
    "list": build,
    "stream": lambda parts, folder: build(iter(parts), folder),
    "files": lambda parts, folder: build(as_files(parts, folder), folder),
}


@pytest.mark.parametrize("case", GROWN)
def test_a_grown_column_keeps_every_value_through_later_writes(tmp_path, case):
    old, new, expected = GROWN[case]
    expected = expected or old.to_pylist() + new.to_pylist()
    index = added([table(pa.concat_arrays([old] * 1200)), table(new, 1200)], tmp_path)
    assert index.info()["segments"] == 2
    assert values(fastidx.open(tmp_path / "index"), [0, 1200]) == expected
    assert index.search(ROWS[0], 1, where=pa.compute.field("value").is_null()).counts[0] == (None in expected)
    assert pq.read_table(index.export(tmp_path / "out") / "rows.parquet")["value"].to_pylist()[-2:] == expected
    index.add(table(old, 1200), replace=True)
    index.add(table(new, 1201))
    index.compact()
    assert values(index, [1200, 1201]) == expected


@pytest.mark.parametrize("way", ["list", "stream", "files"])
@pytest.mark.parametrize("case", sorted(GROWN.keys() - {"no keys", "unsigned"}))
def test_later_parts_of_a_build_grow_a_column(tmp_path, case, way):
    old, new, expected = GROWN[case]
    index = WAYS[way]([table(old), table(new, 1)], tmp_path)
    assert values(index, [0, 1]) == (expected or old.to_pylist() + new.to_pylist())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", REFUSED)
def test_what_would_change_is_refused(tmp_path, case, way):
    old, new = REFUSED[case]
    with pytest.raises(fastidx.InputError, match="column 'value'") as caught:
        WAYS[way]([table(old), table(new, 1)], tmp_path)
    assert "\n" not in str(caught.value)
    if way == "add":
        assert values(fastidx.open(tmp_path / "index"), [0]) == old.to_pylist()


def test_a_large_grown_column_is_checked_and_filtered_beside_the_id(tmp_path):
    count = 100_000
    rows = pa.table({"key": range(count), "v": list(np.resize(ROWS, (count, 4))), "value": np.arange(count)})
    fastidx.build(rows, tmp_path / "index", id_column="key", keep="value")
    fastidx.open(tmp_path / "index").add({"key": -1, "v": ROWS[0], "value": 0.5})
    hits = fastidx.open(tmp_path / "index").search(ROWS[0], 9, where="value < 2 and key < 1 and id > -5").to_arrow()
    assert hits["value"].to_pylist() == [0, 0.5]


def test_text_never_becomes_bytes(tmp_path):
    with pytest.raises(fastidx.InputError, match="which text cannot hold"):
        added([table(["a"]), table([b"\xff"], 1)], tmp_path)


def test_a_refusal_names_the_row_and_a_skipped_row_has_no_say(tmp_path):
    index = build(table([1]), tmp_path)
    rows = [{"id": n, "v": ROWS[n], "value": value} for n, value in enumerate(["5", "6", "six"], 1)]
    with pytest.raises(fastidx.InputError, match=r"row 2: column 'value' has 'six' \(text\), which int64 cannot hold"):
        index.add(rows)
    rows[2]["v"] = None
    index.add(rows, on_invalid="skip")
    assert values(index, [1, 2]) == [5, 6]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (pa.array([1], pa.int8()), [100], 100),
        (pa.array([1]), [2.0], 2),
        (pa.array([0.5], pa.float32()), [0.25], 0.25),
        (pa.array([Decimal("10.50")]), [19.99], Decimal("19.99")),
        (pa.array([DAY]), [datetime(2024, 5, 1)], DAY),
        (pa.array([NOON]), ["2024-05-01T12:30:00"], NOON),
        (pa.array(["a"]), [12], "12"),
    ],
)
def test_a_type_that_holds_the_new_values_stays(tmp_path, old, new, expected):
    column = added([table(old), table(new, 1)], tmp_path).get([1])["value"]
    assert (column.type, column.to_pylist()) == (old.type, [expected])


@pytest.mark.parametrize("way", WAYS)
def test_a_missing_column_is_null(tmp_path, way):
    index = WAYS[way]([table([7]), table([8], 1).drop_columns("value")], tmp_path)
    assert values(index, [0, 1]) == [7, None]


@pytest.mark.parametrize("way", ["list", "files"])
def test_a_column_may_begin_in_a_later_part_but_must_be_in_one(tmp_path, way):
    bare = [table([0], row).drop_columns("value") for row in range(2)]
    with pytest.raises(fastidx.InputError, match="has no column 'value'"):
        WAYS[way](bare, tmp_path)
    assert values(WAYS[way]([bare[0], table([7], 1)], tmp_path), [0, 1]) == [None, 7]


def test_growth_on_the_command_line(tmp_path):
    folder = str(tmp_path / "index")
    first = write(tmp_path / "a.csv", "id,price,stock,code,x0,x1\n0,3,,,0.5,1.5\n")
    command(
        [
            "build",
            str(first),
            "-o",
            folder,
            "--id-column",
            "id",
            *(f"--keep={name}" for name in ("price", "stock", "code")),
        ]
    )
    command(["add", folder, str(write(tmp_path / "b.csv", "id,price,stock,code,x0,x1\n1,2.5,9,1.10,1.5,2.5\n"))])
    said = command(["add", folder, str(write(tmp_path / "c.jsonl", '{"id": 2, "stock": 11, "x0": 0.5, "x1": 3.5}'))])
    index = fastidx.open(folder)
    expected = {"price": [3.0, 2.5, None], "stock": [None, 9, 11], "code": [None, "1.10", None]}
    assert index.get([0, 1, 2]).select(list(expected)).to_pydict() == expected
    assert index.search([0, 0], 3, where="stock > 10").ids[0].tolist() == [2, -1, -1]
    assert "c.jsonl has no values for 'price', 'code'" in said.stderr


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([DAY, NOON], [datetime(2024, 5, 1), NOON]),
        ([{"t": [DAY]}, None, {"t": [NOON]}], [{"t": [datetime(2024, 5, 1)]}, None, {"t": [NOON]}]),
        ([NOON, pd.Timestamp(NOON).replace(nanosecond=1)], None),
        ([NOON.replace(tzinfo=UTC), NOON], ["2024-05-01 12:30:00+00:00", "2024-05-01 12:30:00"]),
        ([["a", "b"], "c"], ["['a', 'b']", "c"]),
        ([2**53 + 1, 0.5], ["9007199254740993", "0.5"]),
    ],
)
def test_python_values_of_several_types_are_all_kept(tmp_path, given, expected):
    index = build([{"id": n, "v": ROWS[n], "value": value} for n, value in enumerate(given)], tmp_path)
    assert values(index, range(len(given))) == (expected or given)


def lines(path, given):
    return write(path, "\n".join(json.dumps({"id": n, "v": [1, n], "value": own}) for n, own in enumerate(given)))


def test_a_list_in_json_may_go_on_with_fractions(tmp_path):
    assert values(build(lines(tmp_path / "a.jsonl", [[1]] * 3000 + [[0.5]]), tmp_path), [0, 3000]) == [[1], [0.5]]


@pytest.mark.parametrize("given", [[0.5, 2**53 + 1], [{"a": [0.5]}, {"a": [2**53 + 1]}]])
def test_json_does_not_round_a_long_integer(tmp_path, given):
    with pytest.raises(fastidx.InputError, match=r"line 2: column 'value' has \d+, which its floats cannot hold"):
        build(lines(tmp_path / "a.jsonl", given), tmp_path)


def test_json_may_hold_the_nan_that_python_writes(tmp_path):
    found = values(build(lines(tmp_path / "a.jsonl", [0.5, np.nan, -np.inf]), tmp_path), [0, 1, 2])
    np.testing.assert_array_equal(found, [0.5, np.nan, -np.inf])


def test_a_code_past_the_range_of_floats_stays_text(tmp_path):
    file = write(tmp_path / "a.csv", "id,value,x0,x1\n0,12e4567,0.5,1.5\n1,123456,0.5,1.5\n")
    assert values(build(file, tmp_path), [0, 1]) == ["12e4567", "123456"]


def test_a_stream_of_metadata_grows_too(tmp_path):
    described = (table([value], row).drop_columns("v") for row, value in enumerate([None, 1, 2.5]))
    assert values(build(ROWS[:3], tmp_path, metadata=described), [0, 1, 2]) == [None, 1, 2.5]


@pytest.mark.parametrize("version", [1, 2])
def test_an_index_of_an_earlier_format_grows(tmp_path, version):
    released = Path(__file__).parents[1] / "released" / f"format-{version}" / "dense"
    index = fastidx.open(shutil.copytree(released, tmp_path / "index"))
    before = pq.read_table(index.export(tmp_path / "before", vectors=True) / "rows.parquet")
    name = next(field.name for field in before.schema if field.name != "id" and pa.types.is_integer(field.type))
    key, column = before["id"][0].as_py(), index.info()["id_column"]
    index.add(pa.table({column: [key], name: [0.5], "vector": before["vector"][:1]}), replace=True)
    after = fastidx.open(tmp_path / "index").get(before["id"])
    assert after[name].to_pylist() == [0.5, *before[name].to_pylist()[1:]]
