"""Stores and hashes rows on the workers.

Dask may run a task twice, on workers whose budgets give different bytes, and a task can outlive a killed driver. So
the names of each run's files have a random number after the driver's, and only the driver commits any.
"""

import dataclasses
import functools
import math
import secrets
from collections.abc import Generator, Iterable, Sequence
from typing import Any

from fastidx._util.progress import Advance
from fastidx.cluster.readiness import check_workers, gpu_turns
from fastidx.cluster.splits import Splitter, files_of
from fastidx.cluster.tasks import running, worker_threads
from fastidx.cluster.worker import Task
from fastidx.context import Context
from fastidx.gpu.devices import on_device
from fastidx.io.places import Place, Url
from fastidx.sources import Source
from fastidx.store.cache import CachedFile
from fastidx.store.files import sync
from fastidx.store.manifest import FileEntry, Manifest
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import stem
from fastidx.structures import write_structures
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView
from fastidx.writing.ingest import Ingested, Intake, ingest

_SMALL_SPLIT_BYTES = 1 << 26  # every split ends a segment, and many small segments slow searches down
_LARGE_SPLIT_BYTES = 1 << 32  # the most that is done again when a worker dies
_ASSUMED_ROW_BYTES = 1 << 10  # of sparse and factored rows, whose shape does not tell


class ClusterWorkers:
    """The workers of a connected Dask client. Close each generator before the transaction sweeps."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def ingest(self, intake: Intake, context: Context, start: int, advance: Advance) -> Generator[Ingested]:
        source, folder = intake.source, intake.folder
        check_workers(self._client, [*files_of(source).files, *(intake.linked or ())], folder, context.device)
        splitter = Splitter(self._client, source)
        splits = splitter.splits(start, _split_count(source, splitter.rows - start, worker_threads(self._client)))
        works = [
            functools.partial(
                _ingest, dataclasses.replace(intake, source=split, first_row=intake.first_row + rows.start)
            )
            for rows, split in splits
        ]
        with running(self._client, "ingest", works, context.memory) as results:
            for (rows, _), parts in zip(splits, results, strict=True):
                for part in parts:
                    yield part._replace(stop=(stop := rows.start + part.stop))
                    advance(stop - start)
                    start = stop

    def write_structures(
        self, reader: ViewReader, numbers: Sequence[int], version: int, advance: Advance
    ) -> Generator[tuple[int, dict[str, FileEntry]]]:
        folder, manifest, context = reader.view.snapshot.folder, reader.view.snapshot.manifest, reader.context
        check_workers(self._client, [file.path for file in manifest.linked], folder, context.device)
        numbers = sorted(numbers, key=lambda number: -manifest.segments[number].rows)  # small ones fill the last gaps
        alone = [dataclasses.replace(manifest, segments=(manifest.segments[number],), tags=()) for number in numbers]
        turns = gpu_turns(self._client, context.device)
        works = [functools.partial(_write_structures, folder, version, one, context.device, turns) for one in alone]
        with running(self._client, "tabulate", works, context.memory) as results:
            for number, files in zip(numbers, results, strict=True):
                yield number, files
                advance(manifest.segments[number].rows)


def _split_count(source: Source, rows: int, threads: list[int]) -> int:
    """One for each worker, or for each thread if there is enough to read, in as many whole rounds as it takes."""
    size = rows * (math.prod(source.shape) * source.dtype.itemsize if source.form == "dense" else _ASSUMED_ROW_BYTES)
    at_once = sum(threads) if size >= sum(threads) * _SMALL_SPLIT_BYTES else len(threads)
    return at_once * math.ceil(size / (at_once * _LARGE_SPLIT_BYTES))


def _ingest(intake: Intake, task: Task) -> list[Ingested]:
    intake = dataclasses.replace(intake, prefix=(*intake.prefix, secrets.randbits(48)))
    parts = []
    for part in ingest(intake, Context(task.threads, task.memory), 0, None, task.advance):
        parts.append(part)
        if isinstance(intake.folder, Url):  # or all its segments would wait on the local disk
            _make_durable(intake.folder, _files_of([part]))
    if not isinstance(intake.folder, Url):
        _make_durable(intake.folder, _files_of(parts))
    return parts


def _files_of(parts: list[Ingested]) -> list[FileEntry]:
    return [file for part in parts if part.entry for file in part.entry.files.values()]


def _write_structures(
    folder: Place, version: int, manifest: Manifest, device: str, turns: dict[str, int], task: Task
) -> dict[str, FileEntry]:
    """`manifest` lists one segment."""
    reader = ViewReader(
        IndexView(Snapshot(folder, manifest, trusted=True)), Context(task.threads, task.memory, device=device)
    )
    with on_device(device, turns.get(task.address, 0)):
        files = write_structures(reader, 0, stem(folder, version, secrets.randbits(48)), task.advance)
    _make_durable(folder, files.values())
    return files


def _make_durable(folder: Place, files: Iterable[FileEntry]) -> None:
    """The commit's own fsync does not reach what another machine still holds in its cache."""
    if isinstance(folder, Url):
        for file in files:
            CachedFile(folder, file, is_staged=True).upload()
        return
    for file in files:
        sync(folder / file.name)
    sync(folder)
