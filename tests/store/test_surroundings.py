"""Folders, limits, threads and processes."""

import os
import pickle
import resource
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lifecycle import ROOT, Fork, assert_exact, assert_same, brute_force, die, environment, leftovers, points, python

import fastidx
from fastidx.store import locking
from fastidx.writing import ingest

ROWS, QUERIES = points(3000), points(40, seed=1)

# Permissions do not bind root until it gives up its capabilities.
READ_ONLY_SEARCH = """
import ctypes, os, sys
if os.geteuid() == 0:
    assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
import fastidx, numpy
assert not any(os.access(path, os.W_OK) for path in (fastidx.__path__[0], os.environ["HOME"], sys.argv[1]))
index = fastidx.open(sys.argv[1])
print(index.search(numpy.ones(8, numpy.float32), 3, exact=True).ids.tolist())
index.verify()
try:
    index.delete([0])
except fastidx.StorageError as error:
    print(error)
"""


@pytest.fixture
def index(tmp_path):
    return fastidx.build(ROWS, tmp_path / "index")


def search(index):
    return index.search(QUERIES, probes=4, rerank=30)


def test_a_moved_folder_with_spaces_and_accents_opens(index, tmp_path):
    before = search(index)
    moved = fastidx.open(shutil.move(index.path, tmp_path / "mes données [2] 索引.idx"))
    assert_same(search(moved), before)
    moved.add(QUERIES)
    moved.compact()
    assert len(fastidx.open(moved.path)) == 3040 and not leftovers(moved.path)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_folder_whose_name_is_not_utf8_opens(tmp_path):
    assert len(fastidx.build(ROWS[:9], tmp_path / os.fsdecode(b"caf\xe9"))) == 9


def test_a_relative_path_outlives_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS[:50])
    index = fastidx.build("rows.npy", "a/b/index", copy_vectors=False)
    monkeypatch.chdir(tmp_path / "a")
    index.delete([49])
    assert_exact(fastidx.open("b/index").search(QUERIES), ROWS[:49], QUERIES)


def test_a_read_only_index_package_and_home_work_without_a_compile_cache(index, tmp_path):
    shutil.copytree(ROOT / "fastidx", tmp_path / "site/fastidx", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "home").mkdir()
    paths = [tmp_path, *tmp_path.rglob("*")]
    settings = environment(PYTHONPATH=str(tmp_path / "site"), HOME=str(tmp_path / "home"))
    settings = {name: value for name, value in settings.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    for path in paths:
        path.chmod(0o555)
    try:
        done = python("-c", READ_ONLY_SEARCH, index.path, env=settings, cwd=tmp_path)
    finally:
        for path in paths:
            path.chmod(0o755)
    assert done.returncode == 0, done.stderr
    found, refusal = done.stdout.splitlines()
    assert found == str(brute_force(ROWS, np.ones((1, 8)), 3)[0].tolist())
    assert "Permission denied" in refusal and "compiling" in done.stderr
    assert {tmp_path, *tmp_path.rglob("*")} == set(paths)


def test_a_second_process_compiles_nothing(index, tmp_path):
    search(index)
    np.savez(tmp_path / "data.npz", rows=ROWS, queries=QUERIES)
    code = """
import fastidx, numpy
data = numpy.load("data.npz")
print(fastidx.build(data["rows"], "again").search(data["queries"], probes=4, rerank=30).ids.tolist())
"""
    done = python("-c", code, cwd=tmp_path)
    assert (done.stderr, done.stdout) == ("", f"{search(index).ids.tolist()}\n")


@pytest.mark.parametrize(
    "names",
    [["thesis.txt"], ["manifest.json"], ["202401.vectors.arrow"], ["manifest.json", "202401-202402.sales.arrow"]],
)
def test_overwrite_refuses_a_folder_that_is_not_an_index(tmp_path, names):
    for name in names:
        (tmp_path / name).write_text("{}")
    with pytest.raises(fastidx.InputError, match="not an index"):
        fastidx.build(ROWS[:9], tmp_path, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == sorted(names)


def test_an_index_is_replaced_only_on_request_and_other_files_stay(index):
    (index.path / "202401.notes.arrow").write_text("mine")
    with pytest.raises(fastidx.InputError, match="overwrite"):
        fastidx.build(ROWS[:9], index.path)
    assert len(fastidx.build(ROWS[:9], index.path, overwrite=True)) == 9
    assert leftovers(index.path) == {"202401.notes.arrow"}


def test_300_segments_under_a_limit_of_256_open_files(index, tmp_path):
    parts = [tmp_path / f"{number:03}.npy" for number in range(300)]
    for number, part in enumerate(parts):
        np.save(part, ROWS[2 * number : 2 * number + 2])
    search(index)

    def work():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        ingest._SEGMENT_BYTES = 0  # a segment for each file, without the time of 300 commits
        many = fastidx.build(parts[0], tmp_path / "many", threads=1)
        many.add(parts[1:], copy_vectors=False)
        many = fastidx.open(many.path)
        many.verify()
        info, hits = many.info(), many.search(QUERIES, probes=1000, rerank=600)
        many.compact()
        return info, hits, many.search(QUERIES)

    info, before, after = Fork(work).result()
    assert info["segments"] == 300 and "compact" in info["warnings"][0]
    assert_exact(before, ROWS[:600], QUERIES)
    assert_same(after, before)


def test_search_fork_search(index):
    before = index.search(ROWS, threads=4, probes=4, rerank=30)
    assert_same(Fork(lambda: index.search(ROWS, threads=4, probes=4, rerank=30)).result(), before)
    assert_same(index.search(ROWS, threads=4, probes=4, rerank=30), before)


def test_eight_threads_share_an_index_and_its_filters(index):
    def ask(index, number):
        return index.search(QUERIES, where=f"id >= {number % 3 * 100}" if number % 2 else None, probes=4, rerank=30)

    shared = fastidx.open(index.path)
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda number: ask(shared, number), range(48)))
    for number, hits in enumerate(answers):
        assert_same(hits, ask(index, number))


def test_an_index_pickled_to_a_worker_gives_the_same_answers(index):
    hits = search(index)
    code = "import pickle, sys; index, queries = pickle.load(sys.stdin.buffer); "
    code += "pickle.dump(index.search(queries, probes=4, rerank=30), sys.stdout.buffer)"
    returned = pickle.loads(python("-c", code, input=pickle.dumps((index, QUERIES)), text=False).stdout)
    assert_same(returned, hits)
    assert returned.to_arrow() == hits.to_arrow() and len(pickle.dumps(index)) < 10_000


def test_a_pickle_keeps_its_version_while_the_files_last(index):
    pickled = pickle.dumps(index)
    index.add(QUERIES)
    assert len(pickle.loads(pickled)) == 3000
    index.compact()
    assert len(pickle.loads(pickled)) == 3040


def test_a_reader_keeps_its_snapshot(index):
    before, reader = search(index), fastidx.open(index.path)
    index.add(QUERIES)
    index.delete(before.ids[:, 0])
    index.compact()
    fastidx.build(ROWS[:5], index.path, overwrite=True)
    assert_same(search(reader), before)
    assert reader.get([2999])["vector"].to_pylist() == [ROWS[2999].tolist()]


def test_two_writers_and_a_reader_lose_nothing(tmp_path):
    index = fastidx.build(ROWS[:10], tmp_path / "index", ids=range(10))

    def write(first):
        for start in range(first, first + 100, 10):
            index.add(ROWS[start : start + 10], ids=range(start, start + 10))
            index.compact()

    def read():
        sizes = [10]
        while sizes[-1] < 210:
            sizes.append(len(fastidx.open(index.path).search(QUERIES[0], 300).to_arrow()))
        return sizes

    *_, sizes = [child.result() for child in [Fork(lambda: write(10)), Fork(lambda: write(110)), Fork(read)]]
    assert sizes == sorted(sizes) and {size % 10 for size in sizes} == {0}
    assert_exact(fastidx.open(index.path).search(QUERIES, 210), ROWS[:210], QUERIES)


def test_writing_threads_lose_nothing(tmp_path):
    index = fastidx.build(ROWS[:10], tmp_path / "index")
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(index.add, np.split(ROWS[10:90], 8))) == 80
    assert len(index) == len(fastidx.open(index.path)) == 90


def test_a_second_writer_gives_up_clearly_and_a_dead_one_leaves_no_lock(index):
    (inside, entered), (wait, go) = os.pipe(), os.pipe()

    def stalling():
        yield QUERIES
        yield QUERIES
        os.write(entered, b".")
        os.read(wait, 1)
        die()

    def impatient():
        locking.WAIT_SECONDS = 0
        with pytest.raises(fastidx.IndexLockedError) as caught:
            index.delete([0])
        return str(caught.value)

    holder = Fork(lambda: index.add(stalling()))
    os.close(entered)
    try:
        os.read(inside, 1)
        assert "another writer" in Fork(impatient).result()
    finally:
        os.write(go, b".")
        for descriptor in inside, wait, go:
            os.close(descriptor)
    assert holder.result(if_killed="killed") == "killed"
    assert index.delete([0]) == 1 and len(index) == 2999 and not leftovers(index.path)


def test_a_closed_index_says_so_and_its_results_live_on(index):
    with index:
        hits = search(index)
    assert len(hits.to_arrow()) == 400
    with pytest.raises(fastidx.InputError, match="closed"):
        search(index)
