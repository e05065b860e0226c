"""Jobs that are forked, terminated or killed neither hang nor leave files for good."""

import faulthandler
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lifecycle import Fork, assert_same, environment, points

import fastidx
from fastidx._util.lazy import cached_property
from fastidx.io import workspaces
from fastidx.store.locking import LOCK, locked

ROWS = points(3000)


def hidden(folder):
    return sorted(path.name for path in folder.glob(".*"))


def dedup(index, folder):
    fastidx.deduplicate(ROWS, folder / "out.parquet", radius=0.01)


JOBS = {
    "dedup": dedup,
    "out": lambda index, folder: index.search(ROWS[:9], out=folder / "out.parquet"),
    "export": lambda index, folder: index.export(folder / "out"),
}


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return fastidx.build(ROWS, tmp_path_factory.mktemp("processes") / "index")


def at_the_first_result(job, happening):
    """The job, in a child in which something happens just before a result would appear."""

    def work():
        real = os.replace
        os.replace = lambda old, new: (str(new).endswith(".parquet") and happening(), real(old, new))
        job()

    return Fork(work)


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGKILL])
def test_sigterm_cleans_up_at_once_and_the_next_job_does_after_sigkill(index, tmp_path, name, sent):
    child = at_the_first_result(lambda: JOBS[name](index, tmp_path), lambda: signal.raise_signal(sent))
    assert child.status() == -sent
    assert os.listdir(tmp_path) == [] if sent == signal.SIGTERM else hidden(tmp_path)
    JOBS[name](index, tmp_path)
    assert [path.stem for path in tmp_path.iterdir()] == ["out"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("name", JOBS)
def test_the_files_of_a_live_job_stay(index, tmp_path, name):
    child = at_the_first_result(lambda: JOBS[name](index, tmp_path), lambda: signal.raise_signal(signal.SIGSTOP))
    os.waitpid(child.pid, os.WUNTRACED)
    before = hidden(tmp_path)
    index.search(ROWS[:9], out=tmp_path / "other.csv")
    assert hidden(tmp_path) == before != []
    while os.kill(child.pid, signal.SIGCONT) or os.WIFSTOPPED(status := os.waitpid(child.pid, os.WUNTRACED)[1]):
        pass
    assert status == 0 and sorted(path.stem for path in tmp_path.iterdir()) == ["other", "out"]


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("hours", [23, 25])
def test_the_files_of_another_host_go_only_from_a_local_disk_after_a_day(
    index, tmp_path, monkeypatch, is_shared, hours
):
    monkeypatch.setattr(workspaces, "is_shared", lambda folder: is_shared)
    (foreign := tmp_path / f".fastidx-{'0' * 8}-{'0' * 12}.tmp").mkdir()
    (foreign / "unfinished").touch()
    os.utime(foreign / "unfinished", (time.time() - hours * 3600,) * 2)
    os.utime(foreign, (0, 0))
    (users := tmp_path / ".fastidx-notes.tmp").mkdir()
    JOBS["out"](index, tmp_path)
    assert foreign.exists() == (is_shared or hours < 24) and users.exists()


def test_a_handler_of_sigterm_that_was_set_from_c_stays(index, tmp_path):
    def job():
        with open(tmp_path / "stack", "w") as stack:
            faulthandler.register(signal.SIGTERM, stack)
            JOBS["out"](index, tmp_path)
            signal.raise_signal(signal.SIGTERM)

    Fork(job).result()
    assert "in job" in (tmp_path / "stack").read_text()


def test_a_program_keeps_its_own_handler_of_sigterm(index, tmp_path):
    def job():
        signal.signal(signal.SIGTERM, lambda *_: (tmp_path / "handled").touch())
        JOBS["out"](index, tmp_path)

    at_the_first_result(job, lambda: signal.raise_signal(signal.SIGTERM)).result()
    assert sorted(os.listdir(tmp_path)) == ["handled", "out.parquet"]


def test_the_command_line_ends_in_order_on_sigterm(tmp_path):
    np.save(tmp_path / "rows.npy", points(100_000, 64))
    command = [sys.executable, "-m", "fastidx", "dedup", "rows.npy", "--radius", "0.01", "-o", "out.parquet"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment(), stderr=subprocess.PIPE, text=True) as child:
        while child.poll() is None and not list(tmp_path.glob(".fastidx-*/*")):
            time.sleep(0.002)
        child.terminate()
        assert child.stderr.read().endswith("fastidx: interrupted\n") and child.wait() == 143
    assert os.listdir(tmp_path) == ["rows.npy"]


def test_a_fork_while_a_thread_works_an_attribute_out():
    class Lazy:
        @cached_property
        def value(self):
            return os.getpid() != parent or (inside.set(), forked.wait())

    parent, inside, forked = os.getpid(), threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: Lazy().value)
        inside.wait()
        child = Fork(lambda: Lazy().value)
        forked.set()
    assert child.result() is True


def test_forks_while_threads_search(index):
    def search(limit):
        return index.search(ROWS[:600], where=f"id < {limit}")

    def repeat(limit):
        while not done.is_set():
            search(limit)

    done, expected = threading.Event(), search(2500)
    with ThreadPoolExecutor(2) as pool:
        others = pool.map(repeat, [2600, 2700])
        try:
            for _ in range(20):
                assert_same(Fork(lambda: search(2500)).result(), expected)
        finally:
            done.set()
        list(others)


def test_a_writer_that_waited_for_a_deleted_lock_keeps_others_out(tmp_path, monkeypatch):
    """A failed build deletes its lock file, and then its folder."""
    waiting, holding, finished = (threading.Event() for _ in range(3))

    def wait_and_hold():
        waiting.set()
        with locked(tmp_path):
            holding.set()
            finished.wait()

    with ThreadPoolExecutor(1) as pool:
        with locked(tmp_path):
            pool.submit(wait_and_hold)
            waiting.wait()
            time.sleep(0.1)
            (tmp_path / LOCK).unlink()
        holding.wait()
        monkeypatch.setattr("fastidx.store.locking.WAIT_SECONDS", 0)
        try:
            with pytest.raises(fastidx.IndexLockedError), locked(tmp_path):
                pass
        finally:
            finished.set()


@pytest.mark.parametrize("effort", [{"probes": 2**70}, {"rerank": 2**70}, {"probes": 2**70, "rerank": 2**70}])
@pytest.mark.parametrize("queries", [1, 300])
def test_an_effort_beyond_the_index_is_all_of_it(index, effort, queries):
    hits = index.search(ROWS[:queries], **effort)
    assert hits.ids[:, 0].tolist() == list(range(queries)) and set(hits.counts) == {10}
