"""The threads and memory that a job may use, by default what the machine or its container has."""

import functools
import math
import os
import re
from pathlib import Path

from fastidx._util.checks import whole_number
from fastidx.errors import InputError

_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_LEAST_MEMORY = 1 << 20
_CGROUP = Path("/sys/fs/cgroup")
# Read once, as OpenMP does: a Dask cluster on this machine sets them to 1 for its workers, but in the driver too.
_THREAD_SETTINGS = [os.environ.get(name, "").split(",")[0].strip() for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]


def thread_count(threads: int | None) -> int:
    if threads is None:
        return _usable_cores()
    return whole_number(threads, "threads")


def memory_budget(memory: int | str | None) -> int:
    """Bytes for a budget such as "512MB" (units are powers of 1,024); by default a quarter of the memory."""
    if memory is None:
        return _usable_memory() // 4
    return parsed_size(memory, "memory")


def parsed_size(size: int | str, name: str) -> int:
    match = re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*([kmgt]?)(?:i?b)?\s*", str(size).lower())
    count = int(float(match[1]) * _UNITS[match[2]]) if match else 0
    if count < _LEAST_MEMORY:
        raise InputError(f"{name} must be a size of at least 1MB, such as '512MB' or '4GB', not {size!r}")
    return count


@functools.cache
def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    old_style = [*_limits("cpu", "cpu.cfs_quota_us")[:1], *_limits("cpu", "cpu.cfs_period_us")[:1]]
    quotas = [*_limits("", "cpu.max"), [number for limit in old_style for number in limit]]
    settings = [int(text) for text in _THREAD_SETTINGS if text.isdecimal() and int(text)]
    return min([cores, *settings, *(math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2)])


@functools.cache
def _usable_memory() -> int:
    import psutil

    limits = _limits("", "memory.max") + _limits("", "memory.high") + _limits("memory", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits)])


def _limits(controller: str, name: str) -> list[list[int]]:
    """The numbers in a control-group file, for this process's group and each group above it that sets them."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    own = next((Path(path.lstrip("/")) for _, names, path in groups if controller in names.split(",")), Path())
    files = [file for group in (own, *own.parents) if os.access(file := _CGROUP / controller / group / name, os.R_OK)]
    fields = [file.read_text().split() for file in files]
    return [[int(word) for word in words] for words in fields if words and all(word.isdigit() for word in words)]
