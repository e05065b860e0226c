"""The exceptions that fastidx raises on purpose. Every message is one line."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from types import ModuleType


class FastidxError(Exception):
    """Base of every fastidx error."""


class InputError(FastidxError, ValueError):
    """A file, row or option that cannot be used."""


class CorruptIndexError(FastidxError):
    """A file of the index, or a source that it links to, is missing, cut off or altered."""


class FormatVersionError(FastidxError):
    """The index was written by a newer fastidx."""


class IndexLockedError(FastidxError):
    """Another process is writing to the index."""


class StorageError(FastidxError, OSError):
    """A write failed, or would fail for lack of space."""


class UnknownOutcomeError(StorageError):
    """An object store stopped answering during a commit, which may or may not have been made."""


class UnavailableError(FastidxError, ImportError):
    """An extra or a device is missing."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnavailableError(
            f"{purpose} needs {module}: install the '{extra}' extra (pip install '.[{extra}]' in the fastidx folder)"
        ) from error


@contextlib.contextmanager
def writing(path: os.PathLike[str] | str) -> Iterator[None]:
    """Report a failed write as one line."""
    try:
        yield
    except FastidxError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise StorageError(f"cannot write {path}: {reason}; check the free space and permissions there") from error
