"""The files of an index in an object store, as local files with holes in which fetched ranges are kept for a while."""

import contextlib
import ctypes
import functools
import itertools
import os
import shutil
import sys
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash

from fastidx._util.lazy import cached_property
from fastidx._util.memory_maps import map_file
from fastidx._util.ranges import merged, ranges
from fastidx._util.resources import parsed_size
from fastidx._util.threads import map_spans, spans
from fastidx.errors import CorruptIndexError, writing
from fastidx.io import objects
from fastidx.io.clients import check_process
from fastidx.io.places import Place, Url
from fastidx.io.workspaces import Workspace
from fastidx.kernels.cpu.encode.checksums import PAGE_BYTES
from fastidx.store.manifest import FileEntry
from fastidx.store.mapped import CHECKSUM_WINDOW, MappedFile
from fastidx.store.pages import PAGE_STEP, Tail, tail_start

SIZE_VARIABLE = "FASTIDX_CACHE_SIZE"
_USUAL_LIMIT = 1 << 33
_MOST_GAP, _MOST_UNITS = 4, 256  # of one request: a reply takes longer than reading a short gap [storage]
_KEPT = np.iinfo(np.int64).max
_fallocate = getattr(ctypes.CDLL(None), "fallocate", None) if sys.platform == "linux" else None
_PUNCH_HOLE = 3  # and keep the size


class _Cache:
    """One for a process. A unit bears the number of the last hold that wanted it, and the lowest are dropped first."""

    def __init__(self) -> None:
        self._workspace = Workspace()
        self.folder = self._workspace.folder
        self._usual_limit = min(_USUAL_LIMIT, shutil.disk_usage(self.folder).free // 4)
        self.files: weakref.WeakSet[CachedFile] = weakref.WeakSet()
        self.lock, self.requests = threading.Lock(), ThreadPoolExecutor(objects.REQUESTS_AT_ONCE, "fastidx-fetch")
        self.numbers, self.latest, self._holds = itertools.count(1), 0, set[int]()

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        check_process()
        with self.lock:
            self.latest = own = next(self.numbers)
            self._holds.add(own)
        try:
            yield
        finally:
            with self.lock:
                self._holds.remove(own)

    def make_room(self, incoming: int) -> None:
        """Under the lock. What a hold may be reading stays, so the cache can pass its limit by that much."""
        stated = os.environ.get(SIZE_VARIABLE)
        limit = (parsed_size(stated, SIZE_VARIABLE) if stated else self._usual_limit) // CachedFile.unit
        files = list(self.files)
        excess = sum(file.held for file in files) + incoming - limit
        if excess > 0 and _fallocate is not None:
            oldest_hold = min(self._holds, default=_KEPT)
            idle = np.sort(np.concatenate([file.stamps(oldest_hold) for file in files]))
            if len(idle):
                # A quarter more, since finding what to drop takes time in proportion to the index.
                newest = idle[min(excess + limit // 4, len(idle)) - 1]
                for file in files:
                    file.drop(newest + 1)


_lock = threading.Lock()


_made_cache = functools.cache(_Cache)


def _cache() -> _Cache:
    check_process()
    with _lock:
        return _made_cache()


def staging_folder(folder: Place) -> Path:
    """Where the new files of an index are written. Those to be uploaded have names unique to their writer."""
    return _cache().folder if isinstance(folder, Url) else folder


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's files alone
        with contextlib.suppress(OSError):  # Windows refuses while it is mapped, and it then goes with its folder
            path.unlink()


class CachedFile(MappedFile):
    """A file in an object store, of which `held` units are on the local disk."""

    is_remote, stays, unit = True, False, PAGE_STEP * PAGE_BYTES
    path: Url

    def __init__(self, folder: Url, entry: FileEntry, is_staged: bool = False) -> None:
        """A file that `is_staged` has been written here, and stays whole until its `upload`."""
        self._cache, self._is_staged, self._fetching = _cache(), is_staged, threading.RLock()
        self._local = self._cache.folder / f"{next(self._cache.numbers)}.{entry.name}"
        super().__init__(folder, entry)
        weakref.finalize(self, _remove, self._local, os.getpid()).atexit = False
        self.checked = is_staged
        self._stamps = np.zeros(len(self._loaded), np.int64)
        self.held = len(self._loaded) * is_staged
        with self._cache.lock:
            self._cache.files.add(self)

    def _map(self) -> pa.Buffer:
        with writing(self._local):
            if self._is_staged:
                (self._cache.folder / self.entry.name).rename(self._local)
            else:
                with self._local.open("xb") as file:
                    file.truncate(self.entry.size)
            return map_file(self._local)

    def upload(self) -> None:
        objects.upload(self.path, self._local)
        with self._cache.lock:
            self._is_staged = False
            self._stamps[self._stamps < _KEPT] = self._cache.latest
            self._cache.make_room(0)

    def trust(self) -> None:
        """What another machine wrote is still checked on its way here."""

    def check(self) -> None:
        check_process()
        digest = xxhash.xxh3_64()
        for window in spans(self.entry.size, 4 * CHECKSUM_WINDOW):
            pieces = spans(window.stop - window.start, _MOST_UNITS * self.unit)
            starts = [window.start + piece.start for piece in pieces]
            for data in self._cache.requests.map(self._get, starts, [*starts[1:], window.stop]):
                digest.update(data)
        self._compare(digest.hexdigest(), self.entry.checksum)

    def load_all(self) -> None:
        if self.entry.pages:
            with self.holding(), self.loading(np.arange(len(self._loaded)), keeps=True):
                return
        if self.checked:
            return
        with self.holding(), self._fetching:
            if not self.checked:
                self._copy(0, self.entry.size)
                MappedFile.check(self)

    @cached_property
    def _tail(self) -> Tail:
        with self.holding(), self._fetching:
            if not self.checked:
                self._copy(self.entry.pages * PAGE_BYTES, self.entry.size)
        last = self.buffer[tail_start(self.entry.pages) :]
        self._compare(xxhash.xxh3_64_hexdigest(last), self.entry.tail_checksum)
        return Tail.decode(memoryview(last))

    def holding(self) -> contextlib.AbstractContextManager[object]:
        return self._cache.holding()

    @contextlib.contextmanager
    def loading(self, units: np.ndarray, keeps: bool) -> Iterator[None]:
        """One thread fetches for a file at a time, since the others often want the same ranges."""
        _ = self._tail
        with self._fetching:
            with self._cache.lock:
                starts, stops = merged(units[~self._loaded[units]], _MOST_GAP)
                for wanted, stamp in (ranges(starts, stops - starts), 0), (units, _KEPT * keeps):
                    self._stamps[wanted] = np.maximum(self._stamps[wanted], max(stamp, self._cache.latest))
                if len(starts):
                    self._cache.make_room(int((stops - starts).sum()))
            requests = [
                self._cache.requests.submit(self._fetch, first, min(first + _MOST_UNITS, stop))
                for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)
                for first in range(start, stop, _MOST_UNITS)
            ]
            try:
                yield
                for request in requests:
                    request.result()
            finally:
                wait([request for request in requests if not request.cancel()])

    def _fetch(self, first: int, stop: int) -> None:
        data = pa.py_buffer(self._get(first * self.unit, stop * self.unit))
        self._check_pages(data.address - first * self.unit, np.arange(first * PAGE_STEP, stop * PAGE_STEP))
        self._write(first * self.unit, memoryview(data))
        with self._cache.lock:
            self.held += int(np.count_nonzero(~self._loaded[first:stop]))
            self._loaded[first:stop] = True

    def _copy(self, start: int, stop: int) -> None:
        def copy(span: slice) -> None:
            self._write(start + span.start, self._get(start + span.start, start + span.stop))

        map_spans(copy, stop - start, _MOST_UNITS * self.unit, objects.REQUESTS_AT_ONCE)

    def _get(self, start: int, stop: int) -> memoryview:
        try:
            data, status = objects.get(self.path, (start, stop))
        except FileNotFoundError:
            raise CorruptIndexError(
                f"{self.path} is missing: open the index again if it has changed since, or else restore the file"
            ) from None
        self._check_size(status.size)
        return data

    def _write(self, offset: int, data: memoryview) -> None:
        with writing(self._local), self._local.open("r+b") as file:
            file.seek(offset)
            file.write(data)

    def stamps(self, below: int) -> np.ndarray:
        """Of the units that could be dropped."""
        return self._stamps[self._loaded & (self._stamps < below) & (not self._is_staged)]

    def drop(self, below: int) -> None:
        units = np.flatnonzero(self._loaded & (self._stamps < below) & (not self._is_staged))
        if len(units) and _fallocate is not None:
            self._loaded[units], self.held = False, self.held - len(units)
            with writing(self._local), self._local.open("r+b") as file:
                for start, stop in (np.stack(merged(units), axis=1) * self.unit).tolist():
                    _fallocate(file.fileno(), _PUNCH_HOLE, ctypes.c_int64(start), ctypes.c_int64(stop - start))
