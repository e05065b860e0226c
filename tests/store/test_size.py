"""Budgets, huge numbers, and vectors that stay in their source."""

import os
import shutil
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from lifecycle import Fork, assert_exact, assert_same, manifest_of, points, table_of

import fastidx
from fastidx._util.resources import memory_budget
from fastidx.store.columns import Columns
from fastidx.store.links import links_to, read_links
from fastidx.store.lookup import find_live
from fastidx.store.manifest import SegmentEntry
from fastidx.store.segment import MOST_SEGMENT_ROWS, Segment
from fastidx.views.view import IndexView

ROWS, QUERIES = points(30_000), points(30, seed=1)
EFFORT = {"probes": 6, "rerank": 40}


@pytest.mark.parametrize("family", ["auto", fastidx.Family("cs-srp", tables=3)], ids=["one table", "three tables"])
def test_a_small_budget_changes_the_layout_and_not_the_answers(tmp_path, family):
    ids = np.random.default_rng(0).permutation(len(ROWS))
    whole = fastidx.build(ROWS, tmp_path / "whole", family=family, ids=ids)
    small = fastidx.build(ROWS, tmp_path / "small", family=family, ids=ids, memory="1MB")
    assert whole.info()["segments"] == 1 and small.info()["segments"] >= 4
    for effort in EFFORT, {}:
        assert_same(small.search(QUERIES, memory="1MB", **effort), whole.search(QUERIES, **effort))
    for index, memory in (whole, None), (small, "1MB"):  # too small to sort the segment in memory
        index.delete(ids[::9])
        index.compact(memory=memory)
    (sketches,) = small.path.glob("*.sketches.arrow")
    assert pa.ipc.open_file(sketches).num_record_batches > 4
    assert_same(small.search(QUERIES, **EFFORT), whole.search(QUERIES, **EFFORT))
    assert small.get(ids[1::9]) == whole.get(ids[1::9])
    exports = small.export(tmp_path / "a", vectors=True, memory="1MB"), whole.export(tmp_path / "b", vectors=True)
    for name, order in ("rows", ["id"]), ("codes", ["id", "table"]), ("buckets", ["table", "bucket"]):
        one, other = (pq.read_table(path / f"{name}.parquet") for path in exports)
        assert one.sort_by([(key, "ascending") for key in order]) == other.sort_by(
            [(key, "ascending") for key in order]
        )


@pytest.mark.parametrize("family", ["auto", "cs-e2lsh", "cross-polytope"])
def test_the_index_is_the_same_whatever_the_thread_count(tmp_path, family):
    one, five = (fastidx.build(ROWS, tmp_path / str(count), family=family, threads=count) for count in (1, 5))
    assert manifest_of(one.path) == manifest_of(five.path)  # which holds every file's checksum
    assert_same(one.search(ROWS[:500]), five.search(ROWS[:500]))


def test_long_kept_text_counts_against_the_budget(tmp_path):
    index = fastidx.build(table_of(ROWS[:2000], text=["x" * 10_000] * 2000), tmp_path / "index", keep="text")

    pool = pa.proxy_memory_pool(pa.default_memory_pool())

    def peak():
        pa.set_memory_pool(pool)
        index.compact(memory="8MB")
        return pool.max_memory()

    assert Fork(peak).result() < 16 << 20


def test_queries_stream_from_file_to_file(tmp_path):
    index = fastidx.build(ROWS[:300], tmp_path / "index")
    pq.write_table(table_of(ROWS), tmp_path / "queries.parquet")
    out = index.search(tmp_path / "queries.parquet", 3, out=tmp_path / "hits.parquet", memory="1MB")
    assert pq.read_table(out) == index.search(ROWS, 3).to_arrow()
    with pytest.raises(fastidx.InputError, match="also the input"):
        index.search(tmp_path / "queries.parquet", out=tmp_path / "queries.parquet")
    with pytest.raises(fastidx.InputError, match="row 30000"):
        index.search(np.vstack([ROWS, np.full((1, 8), np.nan)]), out=out, memory="1MB")
    assert pq.read_metadata(out).num_rows == 90_000
    assert sorted(os.listdir(tmp_path)) == ["hits.parquet", "index", "queries.parquet"]


def test_a_full_disk_is_foreseen(tmp_path):
    rows = shutil.disk_usage(tmp_path).free // 16  # a file of holes, whose index needs far more than 16 bytes a row
    np.lib.format.open_memmap(tmp_path / "holes.npy", "w+", np.uint8, (rows, 1))
    try:
        with pytest.raises(fastidx.StorageError, match=r"needs about .* MB free"):
            fastidx.build(tmp_path / "holes.npy", tmp_path / "index", memory="1MB")
    finally:
        (tmp_path / "holes.npy").unlink()
    assert not os.listdir(tmp_path)


def test_positions_and_ids_go_past_32_bits():
    """Segments whose ids count up need no file to tell them."""
    firsts = [7 + number * 2**33 for number in range(5)]
    segments = [Segment(SegmentEntry(MOST_SEGMENT_ROWS, "uint8", first, {}), {}) for first in firsts]
    bases = np.arange(6) * MOST_SEGMENT_ROWS
    columns = Columns(segments, bases, pa.schema({"id": pa.int64()}))
    snapshot = SimpleNamespace(segments=segments, bases=bases, columns=columns, manifest=SimpleNamespace(metric="l2"))
    positions = [0, 2**31 - 1, 2**31, 2**32 + 5, 5 * 2**31 - 1]
    ids = [firsts[position >> 31] + position % 2**31 for position in positions]
    view = IndexView(snapshot)
    assert view.rows == 5 * 2**31 and view.positions(np.array(positions)).tolist() == positions
    assert columns.ids(np.array(positions)).tolist() == ids
    assert find_live(snapshot, pa.array([*ids, 7 + 2**31])).tolist() == [*positions, -1]
    assert (view.spread(5, np.random.default_rng(0)) >> 31).tolist() == [0, 1, 2, 3, 4]


def test_links_go_past_32_bits():
    links = links_to(np.zeros(3, np.int64), np.array([2**40, 2**40 + 2**32, 2**41]), 2**32)
    assert [column.tolist() for column in read_links([links])] == [[0, 0], [2**40, 2**41], [2, 1]]


def test_budgets_are_read_as_people_write_them():
    assert list(map(memory_budget, ["512MB", "1.5 GiB", "2g", 1 << 20])) == [1 << 29, 3 << 29, 1 << 31, 1 << 20]


class TestLinkedVectors:
    @pytest.fixture(params=["npy", "arrow"])
    def source(self, request, tmp_path):
        rows, path = ROWS[:1000].copy(), tmp_path / f"rows.{request.param}"
        rows[[0, 500]] = np.nan
        if request.param == "npy":
            np.save(path, rows)
        else:
            pyarrow.feather.write_feather(table_of(rows), path, compression="uncompressed", chunksize=300)
        return path

    @pytest.fixture
    def index(self, source, tmp_path):
        return fastidx.build(source, tmp_path / "index", copy_vectors=False, on_invalid="skip")

    def test_they_follow_skips_deletes_additions_and_compaction(self, index, tmp_path):
        assert not list(index.path.glob("*.vectors.arrow"))
        np.save(tmp_path / "more.npy", ROWS[1100:1200])
        index.add(ROWS[1000:1100])
        index.add(tmp_path / "more.npy", copy_vectors=False)
        index.delete(range(1, 1200, 3))
        live = np.setdiff1d(np.arange(1200), [0, 500, *range(1, 1200, 3)])
        for _ in range(2):
            assert_exact(fastidx.open(index.path).search(QUERIES, probes=1000, rerank=1200), ROWS[live], QUERIES, live)
            assert index.get(live)["vector"].to_pylist() == ROWS[live].tolist()
            index.compact()
        assert len(index.info()["linked_files"]) == 2

    def test_compact_lets_go_of_a_source_whose_rows_are_all_deleted(self, index, source, tmp_path):
        np.save(tmp_path / "more.npy", ROWS[1000:1100])
        index.add(tmp_path / "more.npy", copy_vectors=False)
        index.delete(range(1000), missing_ok=True)
        index.compact()
        source.unlink()
        assert_exact(fastidx.open(index.path).search(QUERIES), ROWS[1000:1100], QUERIES, range(1000, 1100))

    @pytest.mark.parametrize("change", ["altered", "cut off", "removed"])
    def test_a_changed_source_is_noticed(self, index, source, change):
        data, later = source.read_bytes(), source.stat().st_mtime_ns + 10**9
        source.write_bytes(data[:5000] + (b"" if change == "cut off" else bytes(4) + data[5004:]))
        os.utime(source, ns=(later, later))
        if change == "removed":
            source.unlink()
        calls = index.verify, index.compact, lambda: index.search(QUERIES), lambda: index.get([1])
        for call in (*calls, lambda: fastidx.open(index.path)):
            with pytest.raises(fastidx.CorruptIndexError, match=source.name):
                call()
        source.write_bytes(data)
        assert fastidx.open(index.path).search(ROWS[7], 1).ids.tolist() == [[7]]

    def test_what_cannot_be_read_in_place_is_refused(self, tmp_path):
        np.save(tmp_path / "fortran.npy", np.asfortranarray(ROWS[:9]))
        pq.write_table(table_of(ROWS[:9]), tmp_path / "rows.parquet")
        for source in ROWS[:9], tmp_path / "fortran.npy", tmp_path / "rows.parquet":
            with pytest.raises(fastidx.InputError, match="copy_vectors"):
                fastidx.build(source, tmp_path / "index", copy_vectors=False)
            assert not (tmp_path / "index").exists()
