"""Small segments merge by themselves as rows are added."""

import numpy as np
import pytest
import scipy.sparse
from lifecycle import Fork, assert_exact, leftovers, manifest_of, points, table_of

import fastidx
from fastidx.store import snapshot

ROWS, QUERIES = points(20_000), points(20, seed=1)


def sizes(index):
    return [segment["rows"] for segment in manifest_of(index.path)["segments"]]


def test_many_small_adds_leave_few_segments_and_the_large_one_untouched(tmp_path):
    index = fastidx.build(ROWS[:17_000], tmp_path / "index")
    before = {file: file.stat().st_mtime_ns for file in index.path.glob("*.arrow")}
    for start in range(17_000, 20_000, 100):
        index.add(ROWS[start : start + 100])
        assert len(sizes(index)) <= 4
    assert {file: file.stat().st_mtime_ns for file in before} == before and not leftovers(index.path)
    assert_exact(index.search(QUERIES, probes=10**6, rerank=500), ROWS, QUERIES)


def test_merging_keeps_ids_and_columns_and_drops_deleted_rows(tmp_path):
    ids = np.array([f"row {number}" for number in range(400)])
    table = table_of(ROWS[:400], name=ids, year=np.arange(400))
    index = fastidx.build(table[:200], tmp_path / "index", id_column="name", keep="year")
    reader = fastidx.open(index.path)
    index.delete(ids[:50])
    index.add(table[150:], replace=True)
    assert sizes(index) == [350] and index.get(ids[50::7])["year"].to_pylist() == list(range(50, 400, 7))
    assert_exact(index.search(QUERIES), ROWS[50:400], QUERIES, ids[50:])
    assert_exact(reader.search(QUERIES), ROWS[:200], QUERIES, ids)


def test_linked_rows_stay_linked_and_merge_only_with_their_like(tmp_path):
    for number in range(3):
        np.save(tmp_path / f"{number}.npy", ROWS[100 * number : 100 * number + 100])
    index = fastidx.build(tmp_path / "0.npy", tmp_path / "index", copy_vectors=False)
    index.add(tmp_path / "1.npy", copy_vectors=False)
    index.add(tmp_path / "2.npy")
    index.add(ROWS[300:350])
    assert sizes(index) == [200, 150] and len(manifest_of(index.path)["linked"]) == 2
    assert_exact(fastidx.open(index.path).search(QUERIES), ROWS[:350], QUERIES)


def test_sparse_rows_merge(tmp_path):
    dense = np.where(ROWS[:300] > 0, ROWS[:300], 0)
    index = fastidx.build(scipy.sparse.csr_array(dense[:200]), tmp_path / "index")
    index.add(scipy.sparse.csr_array(dense[200:]))
    assert sizes(index) == [300]
    assert_exact(index.search(QUERIES), dense, QUERIES)


def test_merging_does_not_give_damaged_rows_a_fresh_checksum(tmp_path):
    folder = fastidx.build(ROWS[:400], tmp_path / "index").path
    file = folder / manifest_of(folder)["segments"][0]["files"]["vectors"]["name"]
    data = bytearray(file.read_bytes())
    data[5000] ^= 1
    file.write_bytes(data)

    def work():
        snapshot._CHECKED_AT_OPEN = 0
        with pytest.raises(fastidx.CorruptIndexError, match=r"vectors\.arrow") as caught:
            fastidx.open(folder).add(ROWS[400:410])
        return str(caught.value)

    assert "checksum" in Fork(work).result()
