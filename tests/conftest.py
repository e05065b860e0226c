"""Leaves out the test files that cannot be run on Windows."""

import os
import re

NEEDS_POSIX = re.compile(r"\bFork\(|import fcntl|import resource\b|SIGKILL|pthread_kill|mkfifo")


def pytest_ignore_collect(collection_path):
    if os.name == "nt" and collection_path.match("test_*.py"):
        return bool(NEEDS_POSIX.search(collection_path.read_text(encoding="utf-8"))) or None
    return None
