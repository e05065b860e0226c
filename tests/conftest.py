"""Fits the test run to the machine."""

import os
import re

# Idle OpenBLAS threads spin by default, on the cores that the other test processes need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

NEEDS_POSIX = re.compile(r"\bFork\(|import fcntl|import resource\b|SIGKILL|pthread_kill|mkfifo")


def pytest_ignore_collect(collection_path):
    """Leaves out the files that cannot be run on Windows."""
    if os.name == "nt" and collection_path.match("test_*.py"):
        return bool(NEEDS_POSIX.search(collection_path.read_text(encoding="utf-8"))) or None
    return None
