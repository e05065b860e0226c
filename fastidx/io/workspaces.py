"""Hidden folders for a job's unfinished files.

A job holds the system's lock on its folder, and that lock ends with the process. So the next job in the same place can
tell the folder of a killed job from that of a live one, and removes it.
"""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

from fastidx._util.termination import interrupted_by_sigterm
from fastidx.errors import FastidxError, writing
from fastidx.io import objects
from fastidx.io.mounts import is_shared
from fastidx.io.places import Url

_NAME = re.compile(r"\.fastidx-([0-9a-f]{8})-[0-9a-f]{12}\.tmp")  # the host's digest, and a random number
_IDLE_SECONDS = 24 * 3600


class Workspace:
    """A new folder within `parent`, or the system's temporary folder. It goes with `remove`, or with this object.

    `on_abandoned` is given the name of each folder of a killed job, before that folder is removed.
    """

    def __init__(self, parent: Path | None = None, on_abandoned: Callable[[str], object] = lambda name: None) -> None:
        parent = Path(tempfile.gettempdir()) if parent is None else parent
        with writing(parent):
            _remove_abandoned(parent, on_abandoned)
            self.folder, lock = _new_folder(parent)
        self.remove = weakref.finalize(self, _remove, self.folder, lock, os.getpid())


@contextlib.contextmanager
def workspace(parent: Path | None = None, on_abandoned: Callable[[str], object] = lambda name: None) -> Iterator[Path]:
    """The folder of a `Workspace` that ends with the block, also after SIGTERM."""
    with interrupted_by_sigterm():
        own = Workspace(parent, on_abandoned)
        try:
            yield own.folder
        finally:
            own.remove()


@contextlib.contextmanager
def remote_workspace(parent: Url) -> Iterator[Url]:
    """A prefix in an object store. A store has no locks, so an empty local workspace of that name stands for it."""

    def empty(name: str) -> None:
        with contextlib.suppress(FastidxError):
            objects.delete(objects.listing(parent / name)[0])

    twins = Path(tempfile.gettempdir(), f".fastidx-{_digest(f'{Path.home()} {parent}')}")
    with writing(twins):
        twins.mkdir(exist_ok=True)
    with workspace(twins, empty) as twin:
        try:
            yield parent / twin.name
        finally:
            empty(twin.name)


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]


def _new_folder(parent: Path) -> tuple[Path, int | None]:
    """Another job may take the folder for an abandoned one before it is locked. Then a new one is made."""
    while True:
        folder = parent / f".fastidx-{_digest(platform.node())}-{os.urandom(6).hex()}.tmp"
        folder.mkdir(0o700 if parent == Path(tempfile.gettempdir()) else 0o777)
        try:
            lock = _locked(folder)
        except (BlockingIOError, FileNotFoundError):
            continue
        except OSError:  # where there are no locks, no job can take it
            return folder, None
        if folder.exists():
            return folder, lock
        os.close(lock)


def _locked(folder: Path) -> int:
    """A descriptor that holds the folder's lock. Raises OSError if another has it."""
    if sys.platform == "win32":  # the system deletes this file when its process ends
        return os.open(folder / ".in-use", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _remove_abandoned(parent: Path, on_abandoned: Callable[[str], object]) -> None:
    """A folder's lock does not reach other hosts. Their folders on a local disk are a container's or a client's."""
    with contextlib.suppress(PermissionError):  # a folder may be writable and not readable
        for found in filter(None, map(_NAME.fullmatch, os.listdir(parent))):
            folder = parent / found[0]
            with contextlib.suppress(OSError):
                if found[1] == _digest(platform.node()) or (not is_shared(parent) and _is_idle(folder)):
                    lock = _locked(folder)
                    on_abandoned(folder.name)
                    _remove(folder, lock, os.getpid())


def _is_idle(folder: Path) -> bool:
    return all(path.lstat().st_mtime < time.time() - _IDLE_SECONDS for path in (folder, *folder.rglob("*")))


def _remove(folder: Path, lock: int | None, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's files alone
        shutil.rmtree(folder, ignore_errors=True)
        if lock is not None:
            os.close(lock)
        with contextlib.suppress(OSError):
            folder.rmdir()  # Windows and NFS refuse while it is open
