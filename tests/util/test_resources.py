"""The limits that the surroundings set on threads and memory, and Numba's switch for debugging."""

import os

import pytest
from lifecycle import environment, python

from fastidx._util import resources

THREADS = "import os, fastidx; {}; print(fastidx._util.resources.thread_count(None))"
UNSET = {"OMP_NUM_THREADS": "", "NUMBA_NUM_THREADS": ""}

PROJECT = """
import numba, numpy, fastidx.projections
assert fastidx.projections.CountSketch(40, 40 * 40).transform(numpy.eye(40)).any(axis=1).all()
print(numba.config.DISABLE_JIT)
"""


def default_threads(afterwards="pass", **variables):
    return int(python("-c", THREADS.format(afterwards), env=environment(**UNSET | variables)).stdout)


def test_the_usual_variables_limit_the_threads():
    if (cores := default_threads()) == 1:
        pytest.skip("there is only one core")
    assert default_threads(OMP_NUM_THREADS="1") == default_threads(NUMBA_NUM_THREADS="1") == 1
    assert default_threads(OMP_NUM_THREADS="1,4") == 1
    assert [default_threads(OMP_NUM_THREADS=text) for text in ("0", "many", "9999")] == [cores] * 3
    assert default_threads("os.environ['OMP_NUM_THREADS'] = '1'") == cores  # as starting a LocalCluster does


@pytest.mark.skipif(not os.path.exists("/proc/self/cgroup"), reason="only Linux has control groups")
@pytest.mark.parametrize(("high", "most"), [("268435456", "max"), ("max", "268435456"), ("268435456", "536870912")])
def test_the_default_budget_is_a_quarter_of_the_lower_limit(high, most, tmp_path, monkeypatch):
    (tmp_path / "memory.high").write_text(f"{high}\n")
    (tmp_path / "memory.max").write_text(f"{most}\n")
    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_usable_memory", resources._usable_memory.__wrapped__)
    assert resources.memory_budget(None) == 64 << 20


def test_kernels_are_compiled_although_the_jit_is_disabled(tmp_path):
    done = python("-c", PROJECT, env=environment(NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path)))
    assert done.stdout.split() == ["1"], done.stderr
