"""Finds out, before a job starts, whether every worker can do its part."""

from __future__ import annotations

import asyncio
import contextlib
import os
import pkgutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import fastidx
from fastidx.cluster.connection import talking
from fastidx.errors import FastidxError, InputError, UnavailableError
from fastidx.gpu.devices import check_device
from fastidx.sources.base import reading
from fastidx.store.files import temporary_name, writing
from fastidx.store.transaction import stem

if TYPE_CHECKING:
    from distributed import Client

_SHARE_IT = "put it on a file system that every worker mounts at the same path"


def check_workers(client: Client, reads: Iterable[str], writes: Path | None, device: str = "cpu") -> None:
    """Every worker must have this fastidx and the device, see the files `reads`, and share the folder `writes`."""
    _check_versions(client)
    sizes = {}
    for path in reads:
        with reading(path):
            sizes[path] = os.path.getsize(path)
    with _marked(writes) if writes else contextlib.nullcontext() as marker, talking():
        faults = client.run(_fault, sizes, marker, device, on_error="return")
    for worker, fault in sorted(faults.items()):
        if isinstance(fault, FastidxError):
            raise type(fault)(f"on the worker {worker}, {fault}")
        if fault is not None and not _has_left(fault):
            raise UnavailableError(f"the worker {worker} cannot load fastidx ({fault!r:.200}): install it again there")


def _check_versions(client: Client) -> None:
    with talking():
        # A function of the standard library, since a worker without fastidx could not load one of ours.
        versions = client.run(pkgutil.resolve_name, "fastidx:__version__", on_error="return")
    for worker, version in sorted(versions.items()):
        if version != fastidx.__version__ and not _has_left(version):
            found = f"has fastidx {version}" if isinstance(version, str) else "cannot import fastidx"
            raise UnavailableError(
                f"the worker {worker} {found}: install fastidx {fastidx.__version__} there, and restart it"
            )


def _has_left(answer: object) -> bool:
    """A job can do without a worker that has just died."""
    return isinstance(answer, OSError)


@contextlib.contextmanager
def _marked(folder: Path) -> Iterator[Path]:
    """A new file tells a shared folder from a worker's own of that name. If it is left behind, a sweep takes it."""
    marker = temporary_name(stem(folder, 0).with_suffix(".schema.arrow"))
    with writing(folder):
        marker.touch()
    try:
        yield marker
    finally:
        marker.unlink(missing_ok=True)


async def _fault(sizes: dict[str, int], marker: Path | None, device: str) -> FastidxError | None:
    try:
        await asyncio.to_thread(_check_here, sizes, marker, device)  # the worker's event loop must keep answering
    except FastidxError as error:
        return error
    return None


def _check_here(sizes: dict[str, int], marker: Path | None, device: str) -> None:
    if marker is not None:
        if not os.path.exists(marker):
            raise InputError(f"the folder {marker.parent} cannot be seen: {_SHARE_IT}")
        with writing(marker.parent):
            tempfile.TemporaryFile(dir=marker.parent).close()
    for path, size in sizes.items():
        if not os.access(path, os.R_OK) or os.path.getsize(path) != size:
            raise InputError(f"{path} cannot be seen, or is another file: {_SHARE_IT}")
    check_device(device)
