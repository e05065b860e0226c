"""Machine code in the cache always belongs to the sources that it is filed under."""

import shutil

import pytest
from lifecycle import ROOT, environment, python

HELPER = "from {compiler} import inline\n\n@inline\ndef constant():\n    return {value}\n"
CALLER = """
from {compiler} import kernel
from fastidx.kernels.trial.helper import constant

@kernel
def value():
    return constant() + {offset}
"""
COMPILER = "fastidx.kernels.cpu.runtime.compiler"
IMPORT, CALL = "from fastidx.kernels.trial_caller import value", "print(value())"


@pytest.fixture
def run(tmp_path):
    """Runs lines of Python on a copy of the package that has a kernel, and its helper in another folder."""
    shutil.copytree(ROOT / "fastidx", tmp_path / "fastidx", ignore=shutil.ignore_patterns("__pycache__"))
    variables = environment(PYTHONPATH=str(tmp_path), PYTHONDONTWRITEBYTECODE="1", NUMBA_CACHE_DIR=str(tmp_path / "c"))

    def run(*lines):
        done = python("-c", "\n".join(["from pathlib import Path", *lines]), env=variables, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "compiling" in done.stderr

    (tmp_path / "fastidx/kernels/trial").mkdir()
    assert run(helper(1), caller(0), IMPORT, CALL) == (1, True)
    return run


def helper(value):
    return f"Path('fastidx/kernels/trial/helper.py').write_text({HELPER.format(compiler=COMPILER, value=value)!r})"


def caller(offset):
    return f"Path('fastidx/kernels/trial_caller.py').write_text({CALLER.format(compiler=COMPILER, offset=offset)!r})"


def test_a_change_to_a_helper_in_another_folder_is_compiled(run):
    assert run(IMPORT, CALL) == (1, False)
    assert run(helper(2), IMPORT, CALL) == (2, True)


def test_a_process_that_outlives_an_upgrade_leaves_no_stale_code(run):
    assert run(helper(2), IMPORT, helper(3), CALL)[0] == 2
    assert run(IMPORT, CALL)[0] == 3
    assert run(helper(4), f"import {COMPILER}", helper(5), IMPORT, CALL)[0] == 5
    assert run(helper(4), IMPORT, CALL)[0] == 4


def test_a_kernel_imported_after_an_upgrade_gets_no_older_code(run):
    assert run(f"import {COMPILER}", caller(10), IMPORT, CALL)[0] == 11
