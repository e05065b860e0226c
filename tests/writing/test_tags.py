"""tag, untag, restore, and an index that is opened at a tag."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from lifecycle import assert_same, leftovers, manifest_of, points, table_of

import fastidx

ROWS, QUERIES = points(3000), points(20, seed=1)
RELEASED = Path(__file__).parent.parent / "released"


def bytes_in(folder):
    return sum(file.stat().st_size for file in folder.glob("*.arrow"))


@pytest.fixture
def index(tmp_path):
    index = fastidx.build(ROWS[:100], tmp_path / "index")
    index.tag("good")
    return index


@pytest.mark.parametrize("graph", [False, True])
def test_a_tag_costs_no_copy_and_outlives_every_write(tmp_path, graph):
    index = fastidx.build(table_of(ROWS, year=np.arange(3000)), tmp_path, keep="year", graph=graph)
    info, hits = index.info(), index.search(QUERIES)
    index.tag("v1")
    assert index.info()["tags"] == {"v1": {"version": 1, "rows": 3000, "bytes": 0}}
    assert bytes_in(tmp_path) == info["bytes"]
    index.update({"id": [1], "year": [-1]})
    index.add(table_of(QUERIES, year=np.arange(20)))
    index.delete(range(1000, 2000))
    index.compact(graph=False)
    index = fastidx.build(points(5, 3), tmp_path, metric="dot", overwrite=True)
    assert index.info()["tags"]["v1"]["bytes"] == info["bytes"] == bytes_in(tmp_path) - index.info()["bytes"]
    tagged = fastidx.open(tmp_path, tag="v1")
    assert tagged.info() == info | {"tags": index.info()["tags"]}
    index.restore("v1")
    for same in tagged, index, fastidx.open(tmp_path):
        assert_same(same.search(QUERIES), hits)
        assert same.get(1)["year"].to_pylist() == [1] and same.info()["graph"] == 3000 * graph
    index.compact()
    index.untag("v1")
    assert bytes_in(tmp_path) == index.info()["bytes"] and index.info()["tags"] == {}


@pytest.mark.parametrize("overwrites", [False, True])
def test_no_row_number_is_given_out_again(index, overwrites):
    index.add(ROWS[100:150])
    if overwrites:
        index = fastidx.build(ROWS[:5], index.path, overwrite=True)
    for number in 150, 151:
        index.restore("good")
        index.add(ROWS[200:201])
        assert index.get(where="id >= 100")["id"].to_pylist() == [number]


def test_a_restore_keeps_later_tags(index):
    index.delete(range(50))
    index.tag("half")
    index.restore("good")
    index.compact()
    index.restore("half")
    assert len(index) == 50 and list(index.info()["tags"]) == ["good", "half"] and not leftovers(index.path)


def test_a_tagged_index_and_its_pickle_stay_at_the_tag(index):
    pickled = pickle.dumps(fastidx.open(index.path, tag="good"))
    index.delete(range(50))
    index.compact()
    tagged, before = pickle.loads(pickled), manifest_of(index.path)
    assert len(tagged) == 100 and "tag 'good'" in repr(tagged)
    for change in lambda: tagged.add(ROWS[:1]), lambda: tagged.delete(60), tagged.compact, lambda: tagged.tag("more"):
        with pytest.raises(fastidx.InputError, match="open at the tag 'good'"):
            change()
    assert manifest_of(index.path) == before
    index.untag("good")
    with pytest.raises(fastidx.InputError, match="has no tag 'good'"):
        pickle.loads(pickled)


def test_files_that_a_tag_lets_go_of_are_kept_for_readers(index, monkeypatch):
    monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "1")
    first = {file.name for file in index.path.glob("*.vectors.arrow")}
    index.compact()
    assert not first & dict(manifest_of(index.path)["replaced"]).keys()
    index.untag("good")
    assert first <= dict(manifest_of(index.path)["replaced"]).keys() and first <= leftovers(index.path)


@pytest.mark.parametrize("damage", ["altered", "missing"])
def test_damage_to_a_tagged_version_is_found_and_not_restored(index, damage):
    (file,) = index.path.glob("*.vectors.arrow")
    index.compact()
    index.verify()
    file.unlink() if damage == "missing" else file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(fastidx.CorruptIndexError, match=f"{file.name}.*the tag 'good'"):
        index.verify()
    with pytest.raises(fastidx.CorruptIndexError, match=file.name):
        index.restore("good")
    index.untag("good")
    index.verify()


def test_a_damaged_index_is_built_again_from_a_tag(index):
    index.compact()
    max(index.path.glob("*.vectors.arrow")).unlink()
    with pytest.raises(fastidx.CorruptIndexError):
        fastidx.open(index.path)
    mended = fastidx.build(fastidx.open(index.path, tag="good"), index.path, overwrite=True)
    mended.verify()
    assert mended.get(range(100))["vector"].to_pylist() == ROWS[:100].tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda index: index.tag("good"), "already has the tag 'good'"),
        (lambda index: index.tag(""), "cannot be a tag"),
        (lambda index: index.tag("two\nlines"), "cannot be a tag"),
        (lambda index: index.tag(1), "cannot be a tag"),
        (lambda index: index.untag("bad"), "no tag 'bad': its tags are good"),
        (lambda index: index.restore(["good"]), "no tag"),
        (lambda index: fastidx.open(index.path, tag="bad"), "no tag 'bad'"),
    ],
)
def test_a_bad_name_is_refused(index, change, message):
    before = manifest_of(index.path)
    with pytest.raises(fastidx.InputError, match=message):
        change(index)
    assert manifest_of(index.path) == before


@pytest.mark.parametrize(
    "name", ["format-1/dense", "format-1/sparse", "format-1/tt", "format-2/dense", "format-2/bits"]
)
def test_an_index_of_an_earlier_format_takes_every_change(tmp_path, name):
    index, queries = (
        fastidx.open(shutil.copytree(RELEASED / name, tmp_path / "old")),
        RELEASED / f"{name}.queries.parquet",
    )
    hits, rows = index.search(queries, 5), index.get(where="id is not null")
    index.tag("released")
    assert index.update({"id": rows["id"][:3], "part": ["a", "a", "b"]}) == 3
    assert index.add(index.get(where="part = a")[:1], id_column="id", replace_by="part") == 1
    assert index.delete(where="part = b") == 1 and index.count("part is null") == len(index) - 1 == len(rows) - 3
    index.compact()
    index.verify()
    copy = fastidx.build(fastidx.open(index.path, tag="released"), tmp_path / "copy", metric=index.info()["metric"])
    assert copy.get(where="id is not null").equals(rows)
    index.restore("released")
    assert_same(fastidx.open(index.path).search(queries, 5), hits)
