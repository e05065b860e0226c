"""Keeps two writers out of one local folder."""

from __future__ import annotations

import contextlib
import errno
import sys
from collections.abc import Iterator
from pathlib import Path

from fastidx.errors import IndexLockedError
from fastidx.store.files import writing

LOCK = "write.lock"  # the system locks it, and that lock ends with its holder
MARKER = "writing.marker"  # where the system has no locks, this exists for as long as a writer works
WAIT_SECONDS = 60


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock, SoftFileLock, Timeout

    with writing(folder):
        has_locks = _has_locks(folder / LOCK)
        lock = FileLock(folder / LOCK) if has_locks else SoftFileLock(folder / MARKER)
        try:
            lock.acquire(WAIT_SECONDS)
        except Timeout:
            remedy = "" if has_locks else f", or, if none is running, delete {folder / MARKER}, which a killed one left"
            raise IndexLockedError(
                f"another writer has held {folder} for {WAIT_SECONDS} seconds: try again when it has finished{remedy}"
            ) from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(path: Path) -> bool:
    """Lustre without the flock option, NFS without its lock service and some FUSE mounts have none."""
    if sys.platform == "win32":
        return True
    import fcntl

    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)
        fcntl.flock(file, fcntl.LOCK_UN)  # closing would not do, if another thread has just forked
    return True
