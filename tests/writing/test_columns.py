"""Queries and added rows meet the columns of an index, and text stays as it was written."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from reading import ROWS, assert_rows, read, refusal, write

import fastidx

FRAME = pd.DataFrame(ROWS[:, :3], columns=list("abc"))
STREAMS = {
    "table": lambda frame: frame,
    "generator": lambda frame: iter([frame]),
    "reader": lambda frame: pa.table(frame).to_reader(),
}


@pytest.mark.parametrize("given", STREAMS.values(), ids=STREAMS)
def test_dimensions_are_matched_by_name(tmp_path, given):
    index = fastidx.build(FRAME, tmp_path / "index")
    assert not index.search(given(FRAME[["c", "b", "a"]]), 1).distances.any()
    assert not index.search(given(FRAME.set_axis(list("xyz"), axis=1)), 1).distances.any()
    index.add(given(FRAME[["c", "b", "a"]]))
    assert index.get([40])["vector"].to_pylist() == [ROWS[0, :3].tolist()]
    with pytest.raises(fastidx.InputError, match="name the dimensions alike"):
        index.search(given(FRAME.set_axis(list("cbz"), axis=1)))


@pytest.mark.parametrize("given", STREAMS.values(), ids=STREAMS)
def test_the_vector_column_of_the_build_settles_a_doubt(tmp_path, given):
    frame = pd.DataFrame({"old": list(-ROWS), "new": list(ROWS)})
    assert not fastidx.build(frame, tmp_path / "index", column="new").search(given(frame), 1).distances.any()


def test_wider_rows_are_never_cut_to_fit(tmp_path):
    bare = fastidx.build(write(tmp_path / "bare.csv", FRAME.to_csv(index=False, header=False)), tmp_path / "bare")
    assert not bare.search(write(tmp_path / "numbered.csv", FRAME.to_csv(header=False)), 1).distances.any()
    wide = pd.DataFrame(ROWS).add_prefix("x")
    with pytest.raises(fastidx.InputError, match="dimension 6"):
        fastidx.build(wide.iloc[:, :3], tmp_path / "narrow").search(wide)
    assert not fastidx.build(wide, tmp_path / "some", column="x0:x2").search(wide, 1).distances.any()


def test_added_text_that_looks_like_numbers_stays_as_written(tmp_path):
    first = write(tmp_path / "first.csv", "name,tag,note,x,y\na,b,,0.5,1.5\n")
    index = fastidx.build(first, tmp_path / "index", id_column="name", keep=["tag", "note"])
    index.add(write(tmp_path / "more.csv", "name,tag,note,x,y\n123,1.10,TRUE,1.5,2.5\n124,12e3,false,2.5,3.5\n"))
    expected = {"id": ["123", "124"], "tag": ["1.10", "12e3"], "note": ["TRUE", "false"]}
    assert index.get(["123", "124"]).drop_columns("vector").to_pydict() == expected


def test_text_stays_as_written_in_a_part_that_holds_only_numbers(tmp_path):
    write(tmp_path / "1.csv", "name,tag,x\n1.0,1.10,0.5\n2.0,2,0.5\n")
    write(tmp_path / "2.csv", "name,tag,x\n2.1,new,0.5\n")
    found = read(tmp_path, id_column="name", keep="tag")
    assert found.ids == ["1.0", "2.0", "2.1"] and [row["tag"] for row in found.kept] == ["1.10", "2", "new"]


def test_a_long_integer_beside_a_fraction_keeps_its_digits(tmp_path):
    file = write(tmp_path / "rows.csv", "tag,x\n9007199254740993,0.5\n1.5,0.5\n")
    assert read(file, keep="tag").kept == [{"tag": "9007199254740993"}, {"tag": "1.5"}]


@pytest.mark.parametrize("given", [list, iter])
def test_a_kept_column_may_start_out_empty(tmp_path, given):
    batches = [pa.table({"v": [[1.0, 2.0]], "tag": [tag]}) for tag in (None, 7)]
    assert fastidx.build(given(batches), tmp_path / "index", keep="tag").get([0, 1])["tag"].to_pylist() == [None, 7]


def test_late_keys_of_a_kept_object_are_kept(tmp_path):
    rows = [{"v": [1, 2], "m": {"a": 1}}] * 3000 + [{"v": [1, 2], "m": {"a": 1, "b": "late"}}]
    file = write(tmp_path / "rows.jsonl", "\n".join(map(json.dumps, rows)))
    assert read(file, keep="m").kept[-1] == {"m": {"a": 1, "b": "late"}}


def test_the_end_of_a_name_is_no_dimension(tmp_path):
    named = FRAME.set_axis([f"Item {100 + row}" for row in range(40)]).rename_axis("name")
    assert assert_rows(write(tmp_path / "a.csv", named.to_csv()), ROWS[:, :3], id_column="name").ids[0] == "Item 100"
    assert "spaces or commas" in refusal(write(tmp_path / "b.csv", named.to_csv(header=False)))


def test_a_first_row_may_begin_like_a_comment(tmp_path):
    file = write(tmp_path / "rows.csv", 't,v\n# a remark\n# Intro,"[1,2,3]"\nplain,"[1,2,5]"\n')
    assert read(file, id_column="t").ids == ["# Intro", "plain"]


def test_kept_columns_of_any_type_can_be_filtered_and_written(tmp_path):
    table = pa.table({"v": list(ROWS), "half": np.float16([0.5, 1] * 20), "extra": [{}] * 40})
    index = fastidx.build(table, tmp_path / "index", keep=["half", "extra"])
    assert index.search(ROWS[0], 40, where="half > 0.7").counts[0] == 20
    index.add([{"v": ROWS[0], "half": 2.0, "extra": {"a": 1}}])
    assert pd.read_parquet(index.export(tmp_path / "out") / "rows.parquet")["extra"].tolist()[-2:] == ["{}", '{"a": 1}']


def test_paths_name_the_columns_of_builds_additions_queries_and_filters(tmp_path):
    records = [{"doc": {"key": f"d{n}", "v": row, "meta": {"year": n}}} for n, row in enumerate(ROWS.tolist())]
    index = fastidx.build(records[:30], tmp_path / "index", id_column="doc.key", keep="doc.meta.year")
    index.add(write(tmp_path / "more.json", json.dumps(records[30:])))
    hits = index.search(records[35:37], 1, where="doc.meta.year > 30").to_arrow()
    assert (hits["id"].to_pylist(), hits["doc.meta.year"].to_pylist()) == (["d35", "d36"], [35, 36])


def test_metadata_beside_shards(tmp_path):
    table = pd.DataFrame({"key": [f"k{row}" for row in range(40)], "width": range(40)})
    for number in range(12):
        np.save(tmp_path / f"emb_{number}.npy", ROWS[3 * number : 3 * number + 3])
        table[3 * number : 3 * number + 3].to_parquet(tmp_path / f"meta_{number}.parquet")
    options = {"id_column": "key", "keep": "width", "copy_vectors": False}
    index = fastidx.build(tmp_path / "*.npy", tmp_path / "index", metadata=tmp_path / "*.parquet", **options)
    with pytest.raises(fastidx.InputError, match="--metadata"):
        index.add(ROWS[36:])
    index.add(ROWS[36:], metadata=table[36:])
    hits = index.search(ROWS, 1, exact=True).to_arrow()
    assert hits["id"].to_pylist() == table["key"].tolist() and hits["width"].to_pylist() == list(range(40))


def test_an_index_inside_its_source_folder_is_no_data(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    for _ in range(2):
        assert len(fastidx.build(tmp_path, tmp_path / "index", overwrite=True)) == 40
