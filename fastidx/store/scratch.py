"""Working arrays that may outgrow a memory budget. If so, they are maps of temporary files."""

from __future__ import annotations

import math
import mmap
import os
import tempfile

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from fastidx._util.memory_maps import release
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.store.files import writing


class Scratch:
    def __init__(self, needed_bytes: int, allowed_bytes: int) -> None:
        self.on_disk, self._allowed = needed_bytes > allowed_bytes, allowed_bytes
        self._maps: list[pa.Buffer] = []
        self._least_resident = _resident_bytes() if self.on_disk else 0

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        if not self.on_disk:
            return aligned_empty(shape, dtype)
        size = max(1, math.prod(shape) * np.dtype(dtype).itemsize)
        with writing(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
            file.truncate(size)
            if hasattr(os, "posix_fallocate"):  # a disk that fills up under a map ends the process
                os.posix_fallocate(file.fileno(), 0, size)
            mapped = mmap.mmap(file.fileno(), size)
        self._maps.append(pa.py_buffer(mapped))
        return np.ndarray(shape, dtype, mapped)

    def trim(self) -> None:
        """Call this after each small piece of work. Pages that are handed back keep what was written to them."""
        if self.on_disk and _resident_bytes() - self._least_resident > self._allowed:
            for mapped in self._maps:
                release(mapped)
            self._least_resident = min(self._least_resident, _resident_bytes())


def _resident_bytes() -> int:
    """Of mapped files, where the system tells them apart."""
    import psutil

    usage = psutil.Process().memory_info()
    return getattr(usage, "shared", usage.rss)
