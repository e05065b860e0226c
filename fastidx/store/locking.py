"""Keeps two writers out of one local folder."""

import contextlib
import errno
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from fastidx.errors import IndexLockedError, writing

LOCK = "write.lock"  # the system locks it, and that lock ends with its holder
MARKER = "writing.marker"  # where the system has no locks, this exists for as long as a writer works
WAIT_SECONDS = 60
_ATTEMPTS = 8


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """A holder may delete the lock's file. Those that were waiting for that file then lock a new one."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        with contextlib.ExitStack() as held:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                file = held.enter_context((folder / LOCK).open("ab"))
                has_locks = _has_locks(file)
                held.callback(_acquired(folder, has_locks))
                is_current = not has_locks or _is_at(file, folder / LOCK)
            if is_current or not attempts_left:  # some file systems make their inode numbers up
                yield
                return


def _acquired(folder: Path, has_locks: bool) -> Callable[[], None]:
    from filelock import FileLock, SoftFileLock, Timeout

    lock = FileLock(folder / LOCK) if has_locks else SoftFileLock(folder / MARKER)
    try:
        lock.acquire(WAIT_SECONDS)
    except Timeout:
        remedy = "" if has_locks else f", or, if none is running, delete {folder / MARKER}, which a killed one left"
        raise IndexLockedError(
            f"another writer has held {folder} for {WAIT_SECONDS} seconds: try again when it has finished{remedy}"
        ) from None
    return lock.release


def _is_at(file: BinaryIO, path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


def _has_locks(file: BinaryIO) -> bool:
    """Lustre without the flock option, NFS without its lock service and some FUSE mounts have none."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)
    fcntl.flock(file, fcntl.LOCK_UN)
    return True
