"""Finds out, before a job starts, whether every worker can do its part."""

from __future__ import annotations

import asyncio
import collections
import contextlib
import functools
import itertools
import os
import pkgutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fastidx
from fastidx.cluster.connection import talking
from fastidx.cluster.tasks import sealed
from fastidx.errors import FastidxError, InputError, UnavailableError, writing
from fastidx.gpu.devices import check_device
from fastidx.io import objects
from fastidx.io.files import is_file, size_of
from fastidx.io.places import Place, Url
from fastidx.sources.base import reading
from fastidx.store.files import temporary_name

if TYPE_CHECKING:
    from distributed import Client


def check_workers(client: Client, reads: Iterable[str], writes: Place | None, device: str = "cpu") -> None:
    """Every worker must have this fastidx and the device, see the files `reads`, and share the folder `writes`."""
    _check_versions(client)
    sizes = {}
    for path in {path.bucket if isinstance(path, Url) else path: path for path in reads}.values():  # one of a bucket
        with reading(path):
            sizes[Url(path, path.access) if isinstance(path, Url) else path] = size_of(path)
    with _marked(writes) if writes else contextlib.nullcontext() as marker, talking():
        check = functools.partial(_check_here, sizes, marker, device, gpu_turns(client, device))
        faults = client.run(_fault, sealed(check), on_error="return")
    for worker, fault in sorted(faults.items()):
        if isinstance(fault, FastidxError):
            raise type(fault)(f"on the worker {worker}, {fault}")
        if fault is not None and not _has_left(fault):
            raise UnavailableError(f"the worker {worker} cannot load fastidx ({fault!r:.200}): install it again there")


def gpu_turns(client: Client, device: str) -> dict[str, int]:
    """Numbers the workers that see the same GPUs from 0, by their addresses, so that each can take another."""
    from distributed.comm import get_address_host

    with talking():
        visible = client.run(os.getenv, "CUDA_VISIBLE_DEVICES", on_error="ignore") if device == "cuda" else {}
    counters: dict[tuple[str, str | None], Iterator[int]] = collections.defaultdict(itertools.count)
    return {worker: next(counters[get_address_host(worker), gpus]) for worker, gpus in sorted(visible.items())}


def _check_versions(client: Client) -> None:
    """A clone between two releases has the number of one of them, so the format is compared too."""
    for name, label in ("fastidx:__version__", "fastidx"), ("fastidx.store.manifest:FORMAT_VERSION", "index format"):
        with talking():
            # A function of the standard library, since a worker without fastidx could not load one of ours.
            answers, own = client.run(pkgutil.resolve_name, name, on_error="return"), pkgutil.resolve_name(name)
        for worker, answer in sorted(answers.items()):
            if answer != own and not _has_left(answer):
                found = "cannot import fastidx" if isinstance(answer, Exception) else f"has {label} {answer}, not {own}"
                raise UnavailableError(
                    f"the worker {worker} {found}: install the driver's fastidx {fastidx.__version__} there, "
                    "and restart it"
                )


def _has_left(answer: object) -> bool:
    """A job can do without a worker that has just died."""
    return isinstance(answer, OSError)


@contextlib.contextmanager
def _marked(folder: Place) -> Iterator[Place]:
    """A new file tells a shared folder from a worker's own of that name. If it is left behind, a sweep takes it."""
    marker = folder / temporary_name(Path("000000.schema.arrow")).name
    with writing(folder):
        objects.put(marker, b"") if isinstance(marker, Url) else marker.touch()
    try:
        yield marker
    finally:
        with contextlib.suppress(OSError):
            objects.delete([marker]) if isinstance(marker, Url) else marker.unlink()


async def _fault(check: Callable[[str], None], dask_worker: Any) -> FastidxError | None:
    try:
        await asyncio.to_thread(check, dask_worker.address)  # the worker's event loop must keep answering
    except FastidxError as error:
        return error
    return None


def _check_here(sizes: dict[str, int], marker: Place | None, device: str, turns: dict[str, int], address: str) -> None:
    if marker is not None and not is_file(marker):
        raise InputError(f"the folder {marker.parent} cannot be seen: {_remedy(marker)}")
    if isinstance(marker, Url):
        objects.put(marker, b"")
    elif marker is not None:
        with writing(marker.parent):
            tempfile.TemporaryFile(dir=marker.parent).close()
    for path, size in sizes.items():
        if not (is_file(path) if isinstance(path, Url) else os.access(path, os.R_OK)) or size_of(path) != size:
            raise InputError(f"{path} cannot be seen, or is another file: {_remedy(path)}")
    check_device(device, turns.get(address, 0))


def _remedy(path: Place | str) -> str:
    if isinstance(path, Url):
        return "give the workers the driver's endpoint, in their environment or in storage_options"
    return "put it in an object store, or on a file system that every worker mounts at the same path"
