"""A file of an index as a memory map. Each part is *loaded* before it is read: fetched ahead, and checked once."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import xxhash

from fastidx._util import memory_maps
from fastidx._util.lazy import cached_property
from fastidx._util.ranges import covered, merged
from fastidx.errors import CorruptIndexError, StorageError, UnavailableError
from fastidx.io.places import Place
from fastidx.kernels.cpu.encode.checksums import PAGE_BYTES, page_sums
from fastidx.store.manifest import FileEntry, damaged
from fastidx.store.pages import Tail, tail_start

Ranges = tuple[np.ndarray, np.ndarray]  # addresses at which some parts of maps start and stop

CHECKSUM_WINDOW = 1 << 24
_MOST_CHECKED_WHOLE = 1 << 28  # of a file of format 1, when it is first used
_MOST_GAP, _MOST_SPARE, _SPARE_PER_REPEAT = 2, 1024, 2  # pages: fewer requests and calls, or fewer bytes [storage]
_FIRST_LOADS = 8  # about one batch, which may be the only one


class MappedFile:
    """One file of an index. It is mapped at once, so that it outlives a later commit that deletes it.

    checked: all its bytes are known to be right.
    stays: its index fits the page cache, so a page that has been loaded need not be fetched ahead again.
    """

    is_remote, is_trusted, stays, unit = False, False, True, PAGE_BYTES

    def __init__(self, folder: Place, entry: FileEntry) -> None:
        self.path, self.entry, self.checked, self._loads = folder / entry.name, entry, False, 0
        self.buffer = self._map()

    def _map(self) -> pa.Buffer:
        try:
            buffer = memory_maps.map_file(self.path)
        except OSError as error:
            raise damaged(self.path, "cannot be read" if os.path.exists(self.path) else "is missing") from error
        self._check_size(buffer.size)
        return buffer

    def _check_size(self, size: int) -> None:
        if size != self.entry.size:
            raise damaged(self.path, f"has {size:,} bytes, not {self.entry.size:,}")

    @property
    def is_ready(self) -> bool:
        """Whether it needs no loading, once its batches have been read."""
        return not self.entry.pages or (self.checked and self.stays)

    def trust(self) -> None:
        """For a file that has only just been written."""
        self.checked = self.is_trusted = True

    def check(self) -> None:
        """Read and check every byte as it is now."""
        digest = xxhash.xxh3_64()
        memory_maps.set_read_ahead(self.buffer, True)
        if self.stays:
            memory_maps.use_large_pages(self.buffer)
        for start in range(0, self.buffer.size, CHECKSUM_WINDOW):
            window = self.buffer[start : start + CHECKSUM_WINDOW]
            digest.update(memoryview(window))
            memory_maps.release(window)
        self._compare(digest.hexdigest(), self.entry.checksum)
        self.checked = True

    def load_all(self) -> None:
        if not self.checked:
            self.check()

    def _compare(self, found: str, stated: str) -> None:
        if found != stated:
            raise damaged(self.path, "fails its checksum")

    @cached_property
    def _tail(self) -> Tail:
        memory_maps.set_read_ahead(self.buffer, False)
        last = self.buffer[tail_start(self.entry.pages) :]
        memory_maps.fetch_ahead([last.address], [last.address + last.size])
        self._compare(xxhash.xxh3_64_hexdigest(last), self.entry.tail_checksum)
        return Tail.decode(memoryview(last))

    @cached_property
    def _loaded(self) -> np.ndarray:
        """For each `unit`."""
        return np.full(self.entry.pages * PAGE_BYTES // self.unit, self.checked)

    def _check_pages(self, address: int, pages: np.ndarray) -> None:
        """Page 0 would lie at the address."""
        stated = np.frombuffer(self.buffer, "<u8", self.entry.pages, self.entry.pages * PAGE_BYTES)
        if len(wrong := pages[self._tail.checksums(page_sums(address, pages), pages) != stated[pages]]):
            raise damaged(self.path, f"fails its checksum at byte {wrong[0] * PAGE_BYTES:,}")

    def holding(self) -> contextlib.AbstractContextManager[object]:
        """While this lasts, what is loaded stays so."""
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def loading(self, units: np.ndarray, keeps: bool) -> Iterator[None]:
        """Starts to fetch some ascending units, and has them ready when the block is left."""
        missing, address, _ = units[~self._loaded[units]], self.buffer.address, self._tail
        if self.stays:
            missing = np.sort(np.concatenate([missing, self._spare(len(units) - len(missing))]))
        checksums = covered(8 * missing, 8 * missing + 8, PAGE_BYTES) + self.entry.pages
        for pages in missing if self.stays else units, checksums:
            memory_maps.fetch_ahead(*((address + edges * PAGE_BYTES).tolist() for edges in merged(pages, _MOST_GAP)))
        yield
        self._check_pages(address, missing)
        self._loaded[missing] = True
        if len(missing) and self._loaded.all():
            self.checked = True
            memory_maps.set_read_ahead(self.buffer, self.stays)

    def _spare(self, repeated: int) -> np.ndarray:
        """More pages to load, so that a file in heavy or long use soon needs no loading, which takes time."""
        self._loads, first = self._loads + 1, int(self._loaded.argmin())
        count = min(self._loads, _MOST_SPARE)
        more = repeated * _SPARE_PER_REPEAT if self._loads > _FIRST_LOADS else 0
        pages = np.flatnonzero(~self._loaded[first : first + 4 * (count + more)])[: count + more] + first
        if len(pages) > count and not memory_maps.is_cached(self.buffer[first * PAGE_BYTES : pages[-1] * PAGE_BYTES]):
            return pages[:count]  # many are worth checking, but not worth waiting for the disk
        return pages

    def release(self) -> None:
        memory_maps.release(self.buffer)

    def schema(self) -> pa.Schema:
        self.load_all()
        with self.decoding():
            return pa.ipc.open_file(self.buffer).schema

    def batches(self, loads: bool = True) -> list[pa.RecordBatch]:
        """Views of the map. Unless it `loads` them, the caller must load whatever part of them it reads."""
        if self.entry.pages and not loads:
            self._load_headers()
        elif self.entry.pages or self.is_remote or self.entry.size <= _MOST_CHECKED_WHOLE:
            self.load_all()
        with self.decoding():
            reader = pa.ipc.open_file(self.buffer)
            batches = []
            for number in range(reader.num_record_batches):
                batches.append(reader.get_batch(number))
                if not self.entry.pages:  # offsets are checked unless a checksum vouches for them
                    batches[-1].validate(full=not self.checked)
                if self.buffer.size > CHECKSUM_WINDOW and number % 8 == 7:
                    self.release()  # reading a batch's header maps the pages around it too
            return batches

    def _load_headers(self) -> None:
        if not self.is_ready:
            starts, stops = self._tail.headers.T + self.buffer.address
            for first in range(0, len(starts), 256):
                load([self], (starts[first : first + 256], stops[first : first + 256]))
                self.release()

    @contextlib.contextmanager
    def decoding(self) -> Iterator[None]:
        try:
            yield
        except (CorruptIndexError, StorageError, UnavailableError):
            raise
        except (pa.ArrowException, OSError, ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
            raise damaged(self.path, "is not laid out as the manifest says") from error


@contextlib.contextmanager
def loaded(files: Iterable[MappedFile], ranges_of: Callable[[], Ranges], keeps: bool = False) -> Iterator[None]:
    """The ranges may be read inside the block or, if it `keeps` them, for good. All are fetched side by side."""
    waiting = sorted({file for file in files if not file.is_ready}, key=lambda file: file.buffer.address)
    if not waiting:
        yield
        return
    starts, stops = ranges_of()
    order = starts.argsort()
    starts, stops = starts[order], stops[order]
    with contextlib.ExitStack() as held:
        with contextlib.ExitStack() as fetches:
            for file in waiting:
                first, size = file.buffer.address, file.entry.pages * PAGE_BYTES
                own = slice(*starts.searchsorted([first, first + size]))
                if own.start < own.stop:
                    held.enter_context(file.holding())
                    units = covered(starts[own] - first, np.minimum(stops[own] - first, size), file.unit)
                    fetches.enter_context(file.loading(units, keeps))
        yield


def load(files: Iterable[MappedFile], ranges: Ranges) -> None:
    with loaded(files, lambda: ranges, keeps=True):
        pass


def joined_ranges(parts: Iterable[Ranges]) -> Ranges:
    starts, stops = zip((np.empty(0, np.int64),) * 2, *parts, strict=True)
    return np.concatenate(starts), np.concatenate(stops)


def whole_ranges(buffers: Sequence[pa.Buffer | None]) -> Ranges:
    starts, sizes = np.array([(own.address, own.size) for own in buffers if own], np.int64).reshape(-1, 2).T
    return starts, starts + sizes
