"""What the tests of a living index share: small data, brute force, and real child processes."""

import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

import fastidx

ROOT = Path(fastidx.__file__).parent.parent
PATIENCE_SECONDS = 300  # only a hang takes this long, even with kernels to compile


def points(count, dimension=8, seed=0):
    return np.random.default_rng(seed).normal(size=(count, dimension)).astype(np.float32)


def spilling_rows(count=12_000, seed=0):
    """Each row mixes two of many topics, as texts do. It then lies between clusters, and gains from two buckets."""
    topics, rng = points(800, 160, seed=1), np.random.default_rng(seed)
    weights = rng.random((count, 2, 1), np.float32) ** 0.2
    return (topics[rng.integers(800, size=(count, 2))] * weights).sum(axis=1) + 0.2 * points(count, 160, seed + 2)


def table_of(vectors, **columns):
    return pa.table({**columns, "vector": pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), vectors.shape[1])})


def brute_force(rows, queries, k):
    """(row numbers, Euclidean distances), ties in the rows' order."""
    distances = np.linalg.norm(np.asarray(queries, np.float64)[:, None] - np.asarray(rows, np.float64), axis=2)
    order = np.argsort(distances, axis=1, kind="stable")[:, :k]
    return order, np.take_along_axis(distances, order, axis=1)


def assert_exact(hits, rows, queries, ids=None):
    order, distances = brute_force(rows, queries, hits.ids.shape[1])
    found = order.shape[1]
    assert hits.counts.tolist() == [found] * len(queries)
    assert hits.ids[:, :found].tolist() == (order if ids is None else np.array(ids, object)[order]).tolist()
    np.testing.assert_allclose(hits.distances[:, :found], distances, rtol=1e-5)


def assert_same(hits, other):
    np.testing.assert_array_equal(hits.ids, other.ids)
    np.testing.assert_array_equal(hits.distances, other.distances)


def manifest_of(folder):
    return json.loads((folder / "manifest.json").read_text())


def listed_files(folder):
    return files_of(manifest_of(folder))


def files_of(manifest):
    """The names of its own files, and of those of its tags."""
    own = [file["name"] for owner in (manifest, *manifest["segments"]) for file in owner["files"].values()]
    return [*own, *(name for _, tagged in manifest.get("tags", ()) for name in files_of(tagged))]


def leftovers(folder):
    return set(os.listdir(folder)) - {"manifest.json", "write.lock", *listed_files(folder)}


class Fork:
    """Runs `work` in a forked child, which has this process's kernels loaded and so starts at once."""

    def __init__(self, work):
        self._answer = tempfile.TemporaryFile()  # noqa: SIM115
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self.pid = os.fork()
        if self.pid:
            return
        status = 1
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE_SECONDS)
            pickle.dump(work(), self._answer)
            self._answer.flush()
            status = 0
        except BaseException:
            os.write(2, traceback.format_exc().encode())
        finally:
            os._exit(status)

    def status(self):
        """The child's exit status, or its signal negated, where it is not expected to return."""
        self._answer.close()
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])

    def result(self, if_killed=None):
        """What `work` returned. SIGKILL gives `if_killed`, where there is one; any other end is a failure."""
        status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        with self._answer as answer:
            if status == -signal.SIGKILL and if_killed is not None:
                return if_killed
            assert status == 0, f"the child ended with status {status}"
            answer.seek(0)
            return pickle.load(answer)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def environment(**changes):
    return os.environ | {"PYTHONPATH": str(ROOT)} | changes


def python(*arguments, **options):
    """A fresh interpreter."""
    options = {"env": environment(), "capture_output": True, "text": True, "timeout": PATIENCE_SECONDS} | options
    return subprocess.run([sys.executable, *map(str, arguments)], **options)
