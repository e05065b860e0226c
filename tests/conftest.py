"""Says which test files run where, and keeps the workers from wasting time."""

import gc
import os
import re

import pytest
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock

from fastidx.kernels.cpu.runtime.compiler import _Kernel

NEEDS_POSIX = re.compile(r"\bFork\(|import fcntl|import resource\b|SIGKILL|pthread_kill|mkfifo")
SLOW = re.compile(
    r"/(cluster|io|gpu|joins|graph)/|test_(bits|cli|crashes|damage|docs|effort|grouping|inverted_lists|kernel_cache|keys"
    r"|late_copy|processes|recall|resources|size|skewed|sklearn|structured_search|surroundings|tools)\.py"
)


def pytest_ignore_collect(collection_path):
    if os.name == "nt" and collection_path.match("test_*.py"):
        return bool(NEEDS_POSIX.search(collection_path.read_text(encoding="utf-8"))) or None
    return None


def pytest_addoption(parser):
    parser.addoption("--seaweedfs", action="store_true", help="use SeaweedFS as the object store, in place of moto")
    parser.addoption("--every-pair", action="store_true", help="interleave every kind of write with every other")


def pytest_itemcollected(item):
    if SLOW.search(item.path.as_posix()):
        item.add_marker("slow")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    return os.cpu_count() + 1  # one is usually waiting for a disk, a server or another's kernel


@pytest.fixture(scope="session", autouse=True)
def one_worker_compiles_each_kernel(tmp_path_factory):
    """The others wait, and then find it in the cache. A kernel's callees are locked after it, so none can deadlock."""
    folder, compile_alone = tmp_path_factory.getbasetemp().parent, _Kernel.compile

    @global_compiler_lock
    def compile_in_turn(kernel, signature):
        with FileLock(folder / f"{kernel.py_func.__module__}.{kernel.py_func.__name__}.lock"):
            return compile_alone(kernel, signature)

    if "PYTEST_XDIST_WORKER" in os.environ:
        _Kernel.compile = compile_in_turn


def pytest_configure():
    gc.set_threshold(20_000)  # importing and compiling make millions of objects that stay


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every library, and in a forked child copies its pages
