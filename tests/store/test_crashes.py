"""A real process is killed, or one of its writes fails, at each step of each job."""

import collections
import errno
import itertools
import os
import resource
import shutil
import signal
import sys

import numpy as np
import pytest
from lifecycle import Fork, assert_same, die, leftovers, manifest_of, points

import fastidx
from fastidx.writing import compact

ROWS, QUERIES = points(120), points(8, seed=1)
IDS = [f"row {number}" for number in range(120)]
JOBS = {
    "build": lambda folder: fastidx.build(ROWS[:60], folder, ids=IDS[:60], threads=1),
    "add": lambda folder: fastidx.open(folder, threads=1).add(ROWS[90:], ids=IDS[40:50] + IDS[90:110], replace=True),
    "delete": lambda folder: fastidx.open(folder, threads=1).delete(IDS[50:70]),
    "update": lambda folder: fastidx.open(folder, threads=1).update({"id": IDS[55:65], "year": np.arange(10)}),
    "compact": lambda folder: fastidx.open(folder, threads=1).compact(),
    "overwrite": lambda folder: fastidx.build(ROWS[60:], folder, ids=IDS[:60], overwrite=True, threads=1),
}


class Tripwire:
    """Sets `accident` off just before one change of the disk. It cannot be taken down, so it is only for a child."""

    def __init__(self, folder, accident):
        self.accident, self.steps_left = accident, -1
        write, fsync = os.write, os.fsync

        def audit(event, arguments):
            creates = event == "open" and arguments[2] & os.O_CREAT
            if (creates or event in ("os.rename", "os.remove", "os.mkdir")) and str(folder) in str(arguments[0]):
                self.step()

        def stepping_write(descriptor, data):
            ends_file = bytes(data[:7]) == b"ARROW1" and os.fstat(descriptor).st_size
            if len(data) >= 1000 or ends_file:  # each file's bulk and end, not every header
                self.step()
            return write(descriptor, data)

        def stepping_fsync(descriptor):
            if accident is not die:  # a kill here leaves what a kill at the next step does
                self.step()
            fsync(descriptor)

        sys.addaudithook(audit)
        os.write, os.fsync = stepping_write, stepping_fsync

    def step(self):
        self.steps_left -= 1
        if self.steps_left == -1:
            self.accident()

    def run(self, job, folder, step):
        self.steps_left = step
        outcome = attempt(job, folder)
        reached, self.steps_left = self.steps_left < 0, -1
        return outcome if reached else "no such step"


def fill_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def contents(folder):
    """All that a reader can see, or None where there is no index."""
    try:
        index = fastidx.open(folder)
    except fastidx.InputError:
        return None
    index.verify()
    hits = index.search(QUERIES, 200, probes=1000, rerank=200)
    return hits.to_arrow().to_pydict(), len(manifest_of(folder)["segments"])


@pytest.fixture(params=JOBS)
def scene(request, tmp_path, monkeypatch):
    """(a job, its folder, a function that puts the folder back, the contents before, the contents after)."""
    job, folder, original = JOBS[request.param], tmp_path / "index", tmp_path / "original"
    if request.param != "build":
        index = JOBS["build"](original)
        if request.param == "overwrite":
            index.tag("early")  # whose files `verify` checks too
        with monkeypatch.context() as patch:
            patch.setattr(compact, "_MOST_MERGED_BYTES", 0)  # two segments, which the job's own add then merges
            index.add(ROWS[60:90], ids=IDS[60:90])
        index.delete(IDS[:3])

    def reset():
        shutil.rmtree(folder, ignore_errors=True)
        if original.exists():
            shutil.copytree(original, folder)

    reset()
    old = contents(folder)
    job(folder)
    return job, folder, reset, old, contents(folder)


def attempt(job, folder):
    try:
        job(folder)
    except fastidx.StorageError as error:
        assert str(folder.parent) in str(error) and "\n" not in str(error)
        return "failed"
    return "done"


def check_every_step(scene, run_to_accident):
    job, folder, reset, old, new = scene
    seen = collections.Counter()
    for number in itertools.count():
        reset()
        outcome = run_to_accident(job, folder, number)
        if outcome == "no such step":
            break
        now = contents(folder)
        assert now in {"done": [new], "failed": [old], "killed": [old, new]}[outcome], (number, outcome)
        seen[now == new] += 1
        if outcome == "failed":
            assert not folder.exists() if old is None else not leftovers(folder), number
            continue
        if now is None:
            job(folder)
        else:
            fastidx.open(folder).delete([])
        assert not leftovers(folder), number
    return seen[False], seen[True]


def test_a_kill_at_any_step_leaves_the_old_or_the_new_version(scene):
    def run(job, folder, step):
        return Fork(lambda: Tripwire(folder, die).run(job, folder, step)).result(if_killed="killed")

    olds, news = check_every_step(scene, run)
    assert olds >= 6 and news >= 1


def test_a_failure_of_any_write_leaves_the_old_or_the_new_version(scene):
    olds, news = Fork(lambda: check_every_step(scene, Tripwire(scene[1], fill_disk).run)).result()
    assert olds >= 8 and news >= 1


def test_a_real_limit_on_file_size_leaves_the_old_version(scene):
    job, folder, reset, old, _ = scene
    for limit in (100, 700, 1500):
        reset()

        def work(limit=limit):
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            return attempt(job, folder)

        assert Fork(work).result() == "failed"
        assert contents(folder) == old
        assert not folder.exists() if old is None else not leftovers(folder)


def test_a_manifest_that_cannot_be_read_back_does_not_cost_the_files_just_committed(tmp_path):
    index = fastidx.build(ROWS, tmp_path / "index")

    def work():
        renamed = []

        def audit(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith("manifest.json"):
                renamed.append(True)
            if event == "open" and renamed and str(arguments[0]).endswith("manifest.json"):
                raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

        sys.addaudithook(audit)
        return index.add(QUERIES)

    assert Fork(work).result() == 8
    assert len(fastidx.open(index.path)) == 128


class TestResume:
    @pytest.fixture
    def source(self, tmp_path):
        rows = points(16_000)
        rows[[5, 9000]] = np.nan
        np.save(tmp_path / "rows.npy", rows)
        return tmp_path / "rows.npy"

    @staticmethod
    def build(source, folder, **options):
        return fastidx.build(source, folder, memory="1MB", on_invalid="skip", threads=1, **options)

    def kill_at_journal(self, number, source, folder, **options):
        """Kill a build just before it records a finished step for that time."""
        records = itertools.count()

        def audit(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith(".json") and next(records) == number:
                die()

        def work():
            sys.addaudithook(audit)
            self.build(source, folder, **options)
            return False

        return Fork(work).result(if_killed=True)

    @pytest.mark.parametrize(("copy_vectors", "stride"), [(True, 1), (False, 3)])
    def test_it_gives_the_index_of_an_unbroken_build(self, source, tmp_path, copy_vectors, stride):
        whole = self.build(source, tmp_path / "whole", copy_vectors=copy_vectors)
        reused = 0
        for number in itertools.count(0, stride):
            folder = tmp_path / str(number)
            if not self.kill_at_journal(number, source, folder, copy_vectors=copy_vectors):
                break
            with pytest.raises(fastidx.InputError):
                fastidx.open(folder)
            before = {file.name: file.stat().st_mtime_ns for file in folder.glob("*.rows.arrow")}
            resumed = self.build(source, folder, resume=True, copy_vectors=copy_vectors)
            reused += sum((folder / name).stat().st_mtime_ns == time for name, time in before.items())
            assert manifest_of(folder) == manifest_of(whole.path), number
            assert not leftovers(folder)
            assert_same(resumed.search(QUERIES), whole.search(QUERIES))
        assert number > 8 and reused > number // stride

    def test_a_finished_build_is_left_as_it_is(self, source, tmp_path):
        before = manifest_of(self.build(source, tmp_path / "index").path)
        assert manifest_of(self.build(source, tmp_path / "index", resume=True).path) == before

    def test_it_refuses_a_changed_option_or_source_and_keeps_the_work(self, source, tmp_path):
        folder = tmp_path / "index"
        assert self.kill_at_journal(3, source, folder)
        work = set(folder.glob("*.arrow"))
        with pytest.raises(fastidx.InputError, match="its metric changed"):
            self.build(source, folder, resume=True, metric="cosine")
        np.save(source, points(16_000, seed=5))
        with pytest.raises(fastidx.InputError, match="its source changed"):
            self.build(source, folder, resume=True)
        assert set(folder.glob("*.arrow")) == work

    def test_it_starts_again_if_the_work_did_not_reach_the_disk(self, source, tmp_path):
        folder = tmp_path / "index"
        assert self.kill_at_journal(3, source, folder)
        min(folder.glob("*.vectors.arrow")).write_bytes(b"")
        resumed = self.build(source, folder, resume=True)
        resumed.verify()
        assert len(resumed) == 15_998

    def test_it_refuses_a_source_that_can_be_read_only_once(self, tmp_path):
        with pytest.raises(fastidx.InputError, match="only once"):
            fastidx.build(iter([ROWS]), tmp_path / "index", resume=True)
