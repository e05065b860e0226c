"""The requests that fastidx makes of an object store. The client repeats those that are throttled or fail with 5xx."""

import contextlib
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fastidx._util.threads import map_spans
from fastidx.errors import InputError, StorageError
from fastidx.io.clients import (
    ConditionError,
    DeniedError,
    UnsupportedError,
    VanishedError,
    client_of,
    requesting,
    stop_bulk_deletes,
)
from fastidx.io.places import Status, Url

REQUESTS_AT_ONCE = 16
_ATTEMPTS = 3
_PIECE_BYTES, _PART_BYTES, _MOST_PARTS = 1 << 22, 1 << 23, 10_000
_LEAST_AHEAD, _MOST_AHEAD = 1 << 16, 1 << 24


def _status(meta: Any) -> Status:
    return Status(meta["size"], meta["e_tag"], meta["version"])


def status_of(url: Url) -> Status:
    if url.status is None:
        with requesting(url, "read"):
            url.status = _status(client_of(url).head(url.key))
    return url.status


def get(url: Url, span: tuple[int, int] | None = None) -> tuple[memoryview, Status]:
    """The bytes from a start up to a stop, or all."""
    options: dict[str, Any] = {} if span is None else {"range": span}
    if url.status is not None and url.status.e_tag:
        options["if_match"] = url.status.e_tag
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            with requesting(url, "read"):
                reply = client_of(url).get(url.key, options=options)
        except ConditionError:
            raise InputError(f"{url} changed while it was being read: run again once it has stopped changing") from None
        status = _status(reply.meta)
        with contextlib.suppress(*[StorageError] * bool(attempts_left)), requesting(url, "read"):
            return memoryview(reply.bytes()), status
    raise AssertionError


def check_bucket(url: Url) -> None:
    """Raises if the bucket is not there. Only the reply to a GET tells that from a missing object."""
    with contextlib.suppress(FileNotFoundError, DeniedError):  # a writer need not have the right to read
        get(url.parent / f".{os.urandom(8).hex()}")


def read_into(url: Url, start: int, out: memoryview) -> None:
    """One connection is far slower than a store, so a long read is several."""

    def read(span: slice) -> None:
        out[span] = get(url, (start + span.start, start + span.stop))[0]

    map_spans(read, len(out), _PIECE_BYTES, REQUESTS_AT_ONCE)


def listing(url: Url) -> tuple[list[Url], list[Url]]:
    """(the objects right under a prefix, the prefixes), through all the pages of the reply."""
    with requesting(url, "list"):
        found = client_of(url).list_with_delimiter(url.key or None)
    # Some tools write an empty object for each folder.
    files = [
        Url(url.bucket / own["path"], url.access, _status(own)) for own in found["objects"] if own["path"] != url.key
    ]
    return files, [url.bucket / prefix for prefix in found["common_prefixes"]]


def put(url: Url, data: bytes) -> None:
    with requesting(url, "write"):
        client_of(url).put(url.key, data, use_multipart=False)


def put_if(url: Url, data: bytes, expected: Status | None) -> None:
    """Raises ConditionError unless the object is that version or, with None, is not there."""
    mode = "create" if expected is None else {n: tag for n in ("e_tag", "version") if (tag := getattr(expected, n))}
    with requesting(url, "write"):
        client_of(url).put(url.key, data, mode=mode)


def upload(url: Url, file: Path) -> None:
    """The object appears whole or not at all."""
    part = max(_PART_BYTES, os.path.getsize(file) // (_MOST_PARTS - 1) + 1)
    for attempts_left in reversed(range(_ATTEMPTS)):
        # If the reply that ends a multipart upload is lost, the client's second try may find no such upload.
        with contextlib.suppress(*[VanishedError] * bool(attempts_left)), requesting(url, "write"):
            client_of(url).put(url.key, file, chunk_size=part, max_concurrency=4)
            return


def delete(urls: Iterable[Url]) -> None:
    def request(listed: list[Url]) -> None:
        with contextlib.suppress(FileNotFoundError), requesting(listed[0], "delete"):
            client_of(listed[0]).delete([url.key for url in listed])

    if listed := list(urls):
        try:
            request(listed)
        except UnsupportedError:
            with contextlib.suppress(InputError):  # older clients and other stores have no such option
                stop_bulk_deletes(listed[0])
            request(listed)


class ObjectReader(io.RawIOBase):
    """One version of an object as a file. It reads further ahead for as long as it is read in order."""

    def __init__(self, url: Url) -> None:
        self._url, self._size = url, status_of(url).size
        self._position = self._start = 0
        self._held, self._ahead = memoryview(b""), _LEAST_AHEAD

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        out, offset = memoryview(buffer).cast("B"), self._position - self._start
        if not len(out) or self._position >= self._size:
            return 0
        if not 0 <= offset < len(self._held):
            self._ahead = min(4 * self._ahead, _MOST_AHEAD) if 0 < offset == len(self._held) else _LEAST_AHEAD
            fetched = memoryview(bytearray(min(max(len(out), self._ahead), self._size - self._position)))
            read_into(self._url, self._position, fetched)
            self._start, self._held, offset = self._position, fetched, 0
        count = min(len(out), len(self._held) - offset)
        out[:count] = self._held[offset : offset + count]
        self._position += count
        return count
