"""One system call at a time behaves as its documentation allows, and no commit is lost."""

import errno
import fcntl
import os
import shutil
import stat
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from lifecycle import Fork, assert_exact, die, leftovers, listed_files, points

import fastidx
from fastidx.store import locking

ROWS, MORE, QUERIES = points(120), points(30, seed=1), points(8, seed=2)


@pytest.fixture
def index(tmp_path):
    return fastidx.build(ROWS, tmp_path / "index")


def is_folder(descriptor):
    return stat.S_ISDIR(os.fstat(descriptor).st_mode)


def fail_fsync(patch, when, number=errno.EIO):
    real = os.fsync

    def fsync(descriptor):
        if when(descriptor):
            raise OSError(number, os.strerror(number))
        real(descriptor)

    patch.setattr(os, "fsync", fsync)


class TestTheFolderSyncAfterTheCommit:
    def test_its_failure_keeps_both_versions_and_is_no_error(self, index, monkeypatch, caplog, tmp_path):
        manifest = index.path / "manifest.json"
        before, failures = manifest.read_bytes(), [True]
        # Only once, as on Linux: a second fsync passes although nothing was written.
        fail_fsync(
            monkeypatch, lambda d: is_folder(d) and manifest.read_bytes() != before and failures and failures.pop()
        )
        assert index.add(MORE) == 30
        assert "a power cut could undo it" in caplog.text
        assert len(index) == len(fastidx.open(index.path)) == 150

        after_power_cut = shutil.copytree(index.path, tmp_path / "cut")
        (after_power_cut / "manifest.json").write_bytes(before)
        fastidx.open(after_power_cut).verify()

        assert leftovers(index.path)
        index.delete([])
        assert not leftovers(index.path)

    def test_the_next_writer_makes_it_before_deleting_anything(self, index, monkeypatch):
        manifest = index.path / "manifest.json"
        before, old_files = manifest.read_bytes(), set(listed_files(index.path))

        def killed_after_the_rename():
            fail_fsync(monkeypatch, lambda _: manifest.read_bytes() != before and die())
            index.compact()

        assert Fork(killed_after_the_rename).result(if_killed="killed") == "killed"
        fail_fsync(monkeypatch, is_folder)
        with pytest.raises(fastidx.StorageError):
            index.add(MORE)
        assert old_files <= set(os.listdir(index.path))


@pytest.mark.parametrize("suffix", [".vectors.arrow", ".sketches.arrow"])
def test_resume_writes_a_file_again_if_its_fsync_failed(tmp_path, monkeypatch, suffix):
    np.save(source := tmp_path / "rows.npy", ROWS)
    folder, doubted = tmp_path / "index", tmp_path / "doubted"

    def is_the_file(descriptor):
        for path in folder.glob(f"*{suffix}"):
            if os.path.samestat(path.stat(), os.fstat(descriptor)) and not doubted.exists():
                os.link(path, doubted)
                return True

    fail_fsync(monkeypatch, is_the_file)
    with pytest.raises(fastidx.StorageError):
        fastidx.build(source, folder, resume=True)
    assert_exact(fastidx.build(source, folder, resume=True).search(QUERIES), ROWS, QUERIES)
    assert not any(doubted.samefile(path) for path in folder.iterdir())


@pytest.mark.parametrize("inode", [0, 7])
def test_files_with_one_inode_number_are_told_apart(tmp_path, monkeypatch, inode):
    real = os.fstat

    def fstat(descriptor):
        status = real(descriptor)
        return os.stat_result((status[0], inode, *status[2:]), {"st_mtime_ns": 0})

    monkeypatch.setattr(os, "fstat", fstat)
    one = fastidx.build(ROWS[:60], tmp_path / "one")
    other = fastidx.build(ROWS[60:], tmp_path / "other")
    other.compact()
    assert_exact(one.search(QUERIES), ROWS[:60], QUERIES)
    assert_exact(other.search(QUERIES), ROWS[60:], QUERIES)


@pytest.mark.parametrize("failure", [None, errno.ENOTSUP, errno.EIO])
def test_macos_flushes_the_cache_of_the_drive(index, monkeypatch, failure):
    full, plain = [], []

    def full_sync(descriptor, command):
        assert command == 51
        if failure:
            raise OSError(failure, os.strerror(failure))
        full.append(os.fstat(descriptor).st_ino)

    index.add(MORE)  # imports what an add needs while the platform is the real one
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda descriptor: plain.append(os.fstat(descriptor).st_ino))
    if failure == errno.EIO:
        with pytest.raises(fastidx.StorageError):
            index.compact()
        return
    before = set(listed_files(index.path))
    index.compact()
    written = {(index.path / name).stat().st_ino for name in {".", "manifest.json", *listed_files(index.path)} - before}
    assert written <= set(plain if failure else full) and not (full and plain)


def test_a_file_system_that_cannot_sync_folders_takes_writes(tmp_path, monkeypatch, caplog):
    fail_fsync(monkeypatch, is_folder, errno.EINVAL)
    index = fastidx.build(ROWS, tmp_path / "index")
    index.compact()
    assert_exact(index.search(QUERIES), ROWS, QUERIES)
    assert not leftovers(index.path) and not caplog.text


class TestWithoutFileLocks:
    @pytest.fixture(autouse=True)
    def no_locks(self, index, monkeypatch):
        def flock(*arguments):
            raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

        monkeypatch.setattr(fcntl, "flock", flock)
        monkeypatch.setattr(locking, "WAIT_SECONDS", 0.2)

    def test_the_lock_file_of_an_earlier_write_is_no_obstacle(self, index):
        assert (index.path / "write.lock").exists()
        assert index.add(MORE) == 30 and not leftovers(index.path)

    def test_writers_are_kept_apart_and_told_how_to_recover(self, index):
        with locking.locked(index.path), pytest.raises(fastidx.IndexLockedError, match=r"delete .*writing\.marker"):
            index.add(MORE)
        assert index.add(MORE) == 30


class TestAsOnWindows:
    @pytest.fixture
    def mapped_files_stay(self, monkeypatch):
        real, maps = os.unlink, Path("/proc/self/maps")
        if not maps.exists():
            pytest.skip("only Linux lists a process's maps there")

        def unlink(path, *, dir_fd=None):
            whole = os.path.join("" if dir_fd is None else os.readlink(f"/proc/self/fd/{dir_fd}"), path)
            if os.path.realpath(whole) in maps.read_text():
                raise PermissionError(errno.EACCES, "Access is denied")
            real(path, dir_fd=dir_fd)

        monkeypatch.setattr(os, "unlink", unlink)

    @pytest.mark.usefixtures("mapped_files_stay")
    def test_compact_frees_what_no_reader_maps(self, index):
        index.search(QUERIES, where="id > 3")
        index.compact()
        assert not leftovers(index.path)
        with fastidx.open(index.path) as reader:
            index.compact()
            assert leftovers(index.path)
            assert_exact(reader.search(QUERIES), ROWS, QUERIES)

    @pytest.mark.usefixtures("mapped_files_stay")
    def test_a_transformer_removes_its_index(self, tmp_path, monkeypatch):
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        transformer = fastidx.sklearn.NeighborsTransformer().fit(points(3000))
        transformer.transform(QUERIES)
        assert os.listdir(tmp_path)
        del transformer
        assert not os.listdir(tmp_path)

    def test_the_commit_waits_for_a_reader_of_the_manifest(self, index, monkeypatch):
        real, refusals = os.replace, [PermissionError(errno.EACCES, "Access is denied")] * 3

        def replace(source, target):
            if Path(target).name == "manifest.json" and refusals:
                raise refusals.pop()
            real(source, target)

        monkeypatch.setattr(os, "replace", replace)
        index.add(MORE)
        assert not refusals and len(fastidx.open(index.path)) == 150


class TestReplacedFiles:
    @pytest.fixture
    def mount(self, tmp_path, monkeypatch):
        mounts = psutil.disk_partitions(all=True)
        monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
        return lambda folder, kind: mounts.append(SimpleNamespace(mountpoint=str(folder.resolve()), fstype=kind))

    @staticmethod
    def pass_hours(patch, hours):
        now = time.time
        patch.setattr(time, "time", lambda: now() + 3600 * hours)

    @pytest.mark.parametrize("kind", ["nfs4", "cifs", "fuse.sshfs"])
    def test_they_stay_for_a_day_on_a_network_file_system(self, index, mount, tmp_path, monkeypatch, kind):
        mount(tmp_path, kind)
        first = set(listed_files(index.path))
        index.compact()
        self.pass_hours(monkeypatch, 23)
        second = set(listed_files(index.path))
        index = fastidx.build(MORE, index.path, overwrite=True)
        assert leftovers(index.path) == first | second
        self.pass_hours(monkeypatch, 2)
        index.delete([])
        assert leftovers(index.path) == second
        index.verify()

    def test_they_go_at_once_from_a_local_disk_beside_or_inside_it(self, index, mount, tmp_path):
        mount(tmp_path, "nfs")
        mount(tmp_path, "ext4")
        mount(tmp_path / "ind", "nfs")
        index.compact()
        assert not leftovers(index.path)

    def test_the_environment_sets_the_time(self, index, monkeypatch):
        monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0.5")
        index.compact()
        assert leftovers(index.path)
        monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "a day")
        with pytest.raises(fastidx.InputError, match="FASTIDX_KEEP_REPLACED_HOURS is 'a day'"):
            index.compact()
        monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0")
        index.delete([])
        assert not leftovers(index.path)
