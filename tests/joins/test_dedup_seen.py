"""`seen=` carries what was kept from one run to the next."""

import itertools
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import naive_search as naive
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import fastidx

_RANDOM = np.random.default_rng(0)
ROWS = (_RANDOM.normal(size=(150, 16))[_RANDOM.integers(150, size=300)] + _RANDOM.normal(0, 0.1, (300, 16))).astype(
    "f4"
)
DISTANCES, RADIUS, LANGUAGES = naive.distances(ROWS, ROWS, "cosine"), 0.011, _RANDOM.choice(["de", "en"], 300)
TABLE = pa.table({"id": [f"r{number}" for number in range(300)], "lang": LANGUAGES, "v": ROWS.tolist()})
KEPT = np.unique(naive.representatives(DISTANCES, RADIUS))


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for day in range(3):
        pq.write_table(TABLE[100 * day : 100 * day + 100], f"{day}.parquet")


def run(day, **options):
    usual = {"source": f"{day}.parquet", "out": f"clean/{day}/", "radius": RADIUS, "recall": 1, "seen": "seen.idx"}
    fastidx.deduplicate(**usual | options)
    return kept_on(day)


def kept_on(day):
    return [int(name[1:]) for name in pq.read_table(f"clean/{day}/{day}.parquet")["id"].to_pylist()]


@pytest.mark.parametrize("options", [{}, {"id_column": "id", "same": "lang"}], ids=["plain", "ids and keys"])
def test_days_give_what_one_run_would_and_may_come_again(options):
    distances = np.where((LANGUAGES[:, None] == LANGUAGES) | (not options), DISTANCES, 9)
    days = [run(day, report=f"{day}.csv", **options) for day in range(3)]
    assert (kept := [*itertools.chain(*days)]) == np.unique(naive.representatives(distances, RADIUS)).tolist()
    version = fastidx.open("seen.idx").info()["version"]
    for day in 1, 0, 2:
        assert run(day, report="again.csv", memory="1MB", **options) == days[day]
        assert Path("again.csv").read_text() == Path(f"{day}.csv").read_text()
    assert len(seen := fastidx.open("seen.idx")) == len(kept) < 280 and seen.info()["version"] == version


def test_the_report_says_which_rows_were_seen():
    first, second = run(0, id_column="id"), run(1, id_column="id", against=TABLE[200:230], report="report.parquet")
    report = pq.read_table("report.parquet").to_pylist()
    partners = {"seen": first, "duplicate": second, "against": range(200, 230)}
    assert {row["reason"] for row in report} == set(partners) and len(report) + len(second) == 100
    for row in report:
        dropped, kept = int(row["dropped"][1:]), int(row["kept"][1:])
        assert kept in partners[row["reason"]] and DISTANCES[dropped, kept] <= RADIUS


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, lambda rows: np.packbits(rows, axis=1)], ids=["sets", "bits"])
def test_sets_in_memory(form):
    sets = np.array([[1, 1, 0], [0, 0, 0], [1, 1, 0], [0, 0, 0], [0, 1, 1], [1, 1, 0]], np.uint8)
    for rows, dropped in 2 * [(sets[:3], [2]), (sets[3:], [2]), (sets[4:], [0, 1]), (sets[:0], [])]:
        fastidx.deduplicate(form(rows), None, radius=0.1, metric="jaccard", seen="seen.idx", report="report.parquet")
        assert pq.read_table("report.parquet")["dropped"].to_pylist() == dropped
    assert len(fastidx.open("seen.idx")) == 4


def test_a_rerun_keeps_the_same_rows_when_its_partners_have_gone():
    run(0), run(1)
    before, index = kept_on(1), fastidx.open("seen.idx")
    index.delete(range(len(kept_on(0))))
    assert set(before) < set(after := run(1)) and len(fastidx.open("seen.idx")) == len(after)
    assert run(1) == after


@pytest.mark.parametrize("day", [0, 1])
def test_a_crash_between_the_output_and_seen_is_mended_by_running_again(day):
    for earlier in range(day):
        run(earlier), shutil.copytree("seen.idx", "before")
    kept = run(day)
    shutil.rmtree("seen.idx")
    if day:
        os.rename("before", "seen.idx")
    assert run(day) == kept and len(fastidx.open("seen.idx")) == np.sum(100 * day + 100 > KEPT)


def test_seen_changes_only_if_the_output_appears():
    count = len(run(0))
    with pytest.raises(fastidx.InputError, match="give each run a folder of its own"):
        run(1, out="clean/0/")
    counts = fastidx.deduplicate("1.parquet", None, radius=RADIUS, seen="seen.idx")
    assert len(kept_on(0)) == len(fastidx.open("seen.idx")) == count and counts["kept"] == len(run(1))


@pytest.mark.parametrize("first", [0, 1], ids=["new", "existing"])
def test_runs_at_once_keep_no_duplicates(first):
    days, start = range(first, 3), threading.Barrier(3 - first)
    for day in range(first):
        run(day)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda day: (start.wait(), run(day)), days))
    kept = [row for day in range(3) for row in kept_on(day)]
    assert np.sum(DISTANCES[np.ix_(kept, kept)] <= RADIUS) == len(kept) == len(fastidx.open("seen.idx"))
    assert (DISTANCES[:, kept].min(axis=1) <= RADIUS).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 0.5}, "another radius"),
        ({"metric": "l2"}, "under cosine"),
        ({"same": "lang"}, "other columns in same"),
        ({"id_column": "id"}, "had no ids"),
        ({"source": ROWS[:, :5], "out": "out.parquet"}, "dimension 16 is expected"),
        ({"seen": "plain.idx"}, "no deduplication made.*against"),
        ({"seen": "clean", "out": "other/"}, "is not an index"),
    ],
)
def test_mistakes_are_named_and_nothing_changes(options, message):
    kept = run(0)
    fastidx.build(ROWS[:9], "plain.idx", metric="cosine")
    with pytest.raises(fastidx.InputError, match=message):
        run(0, **options)
    assert kept_on(0) == kept and len(fastidx.open("seen.idx")) == len(kept)
