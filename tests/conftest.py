"""Leaves out the test files that cannot be run on Windows, and keeps the garbage collector's work small."""

import gc
import os
import re

NEEDS_POSIX = re.compile(r"\bFork\(|import fcntl|import resource\b|SIGKILL|pthread_kill|mkfifo")


def pytest_ignore_collect(collection_path):
    if os.name == "nt" and collection_path.match("test_*.py"):
        return bool(NEEDS_POSIX.search(collection_path.read_text(encoding="utf-8"))) or None
    return None


def pytest_addoption(parser):
    parser.addoption("--seaweedfs", action="store_true", help="use SeaweedFS as the object store, in place of moto")


def pytest_configure():
    gc.set_threshold(20_000)  # importing and compiling make millions of objects that stay


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every library, and in a forked child copies its pages
