"""Machine code in the cache always belongs to the code that it is filed under, and is kept for as long as it does."""

import pytest
from lifecycle import environment, python

COMPILER = "fastidx.kernels.cpu.runtime.compiler"
HELPER = """
from typing import NamedTuple
from {compiler} import inline

FACTOR = {factor}
Pair = NamedTuple("Pair", [(name, int) for name in {fields!r}])

@inline
def unused():
    return {unused}

@inline
def constant(pair):
    return {value} * FACTOR + pair.a
"""
CALLER = """
from {compiler} import kernel
from fastidx_helper import Pair, constant

@kernel
def value(pair):
    return constant(pair) + {offset}
"""
IMPORT, CALL = "from fastidx_caller import Pair, value", "print(value(Pair(0, 1000)))"


@pytest.fixture
def run(tmp_path):
    """Runs lines of Python beside a kernel, which has its helper in another file."""
    variables = environment(PYTHONDONTWRITEBYTECODE="1", NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    def run(*lines):
        done = python("-c", "\n".join(["from pathlib import Path", *lines]), env=variables, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "compiling" in done.stderr

    assert run(helper(), caller(0), IMPORT, CALL) == (1, True)
    return run


def helper(value=1, factor=1, unused=0, fields="ab", above=""):
    text = above + HELPER.format(compiler=COMPILER, value=value, factor=factor, unused=unused, fields=fields)
    return f"Path('fastidx_helper.py').write_text({text!r})"


def caller(offset):
    return f"Path('fastidx_caller.py').write_text({CALLER.format(compiler=COMPILER, offset=offset)!r})"


def test_only_a_change_to_what_a_kernel_uses_compiles_it_again(run):
    assert run(helper(unused=1, above="# A comment.\n"), IMPORT, CALL) == (1, False)
    assert run(helper(value=2), IMPORT, CALL) == (2, True)
    assert run(helper(factor=3), IMPORT, CALL) == (3, True)
    assert run(helper(fields="ba"), IMPORT, CALL) == (1001, True)


def test_a_process_that_outlives_an_upgrade_leaves_no_stale_code_and_gets_none(run):
    assert run(helper(2), IMPORT, helper(3), CALL)[0] == 2
    assert run(IMPORT, CALL)[0] == 3
    assert run(helper(4), f"import {COMPILER}", helper(5), IMPORT, CALL)[0] == 5
    assert run(helper(4), IMPORT, CALL)[0] == 4
    assert run(f"import {COMPILER}", caller(10), IMPORT, CALL)[0] == 14


def test_a_kernel_whose_module_has_moved_is_compiled_again(run):
    move = "Path('fastidx_caller.py').rename('fastidx_moved.py')"
    assert run(move, IMPORT.replace("caller", "moved"), CALL) == (1, True)
