"""The next version of an index while it is being written, and the steps that every writing job is made of."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastidx._util.memory_maps import map_file, may_stay
from fastidx._util.progress import Advance, bar
from fastidx.errors import InputError
from fastidx.hashing.family import Family
from fastidx.io.places import Url
from fastidx.ivf.model import Encoder
from fastidx.ivf.slabs import TABLE_ROLES
from fastidx.ivf.writing import Inverter
from fastidx.search.recall.calibration import calibrate, probing_cost
from fastidx.search.searcher import Searcher
from fastidx.sources import Source
from fastidx.store.links import describe_file
from fastidx.store.lookup import find_repeat
from fastidx.store.manifest import FileEntry, Manifest
from fastidx.store.model import write_model
from fastidx.store.segment_writer import with_deleted
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import Transaction
from fastidx.views.samples import Sample
from fastidx.views.view import IndexView
from fastidx.writing.ingest import Intake, ingest, unlinkable
from fastidx.writing.job import Job
from fastidx.writing.means import bucket_means

_COUNTED_ROWS = 1024


class _Calibrated(NamedTuple):
    view: IndexView
    calibration: dict[str, Any]


class IndexWriter:
    def __init__(self, transaction: Transaction, start: Snapshot, job: Job, journals: bool = False) -> None:
        """With `journals`, every finished step is recorded so that a killed job can be resumed."""
        self.transaction, self.job, self._journals = transaction, job, journals
        self.manifest, self._snapshot = start.manifest, start

    @property
    def snapshot(self) -> Snapshot:
        if self._snapshot.manifest is not self.manifest:
            self._snapshot = self.transaction.snapshot(self.manifest, self._snapshot)
        return self._snapshot

    def change(self, **changes: Any) -> None:
        self.manifest = dataclasses.replace(self.manifest, **changes)
        self.transaction.save_ahead(self.manifest)
        if self._journals:
            self.transaction.write_journal(self.manifest)

    def ingest(self, source: Source, skips: bool, copies: bool, start: int = 0) -> None:
        """Store the source's rows from `start` on, as new segments."""
        if not copies:
            self._link(source)
        intake = Intake(
            source,
            self.transaction.folder,
            (self.transaction.version,),
            self.manifest.coerced_form,
            self.snapshot.columns.schema,
            self.manifest.next_row - start,
            self.manifest.family.get("tables", 1),
            skips,
            None if copies else tuple(file.path for file in self.manifest.linked),
        )
        skipped, example, earlier = 0, None, len(self.manifest.segments)
        with bar(self.job.progress, "reading", source.rows, start) as advance, contextlib.ExitStack() as stack:
            if self.job.workers is None:
                parts = ingest(intake, self.job, start, None, advance)
            else:
                # Closing stops the workers, which must happen before a failed transaction sweeps.
                parts = stack.enter_context(
                    contextlib.closing(self.job.workers.ingest(intake, self.job, start, advance))
                )
            for part in parts:
                skipped, example = skipped + part.skipped, example or part.first_skipped
                self.change(
                    segments=(*self.manifest.segments, *([part.entry] if part.entry else [])),
                    next_row=intake.first_row + part.stop,
                    skipped=self.manifest.skipped + part.skipped,
                )
        if skipped and len(self.manifest.segments) == (0 if start else earlier):
            raise InputError(f"every row of {source.name} is unusable, so skipping leaves none; the first is {example}")
        if skipped:
            logging.getLogger("fastidx").warning("fastidx: skipped %d unusable rows; the first is %s", skipped, example)

    def _link(self, source: Source) -> None:
        if any(isinstance(place, Url) for place in (self.transaction.folder, *source.files)):
            raise InputError("copy_vectors=False needs a local source and a local index: leave the option out")
        if not source.files or source.form != self.manifest.form or source.form != "dense":
            raise InputError(unlinkable(source.name))
        known = {file.path for file in self.manifest.linked}
        maps = {path: map_file(path) for path in source.files if path not in known}
        releases = not may_stay(sum(buffer.size for buffer in maps.values()), self.job.memory)
        self.change(linked=(*self.manifest.linked, *(describe_file(path, self.job.threads, releases) for path in maps)))
        self.snapshot.check_linked()  # and takes the maps over, with the pages that they have read

    def refuse_repeated_ids(self, source: Source, first_segment: int) -> None:
        if source.id_type is None:
            return
        repeat = find_repeat(self.snapshot, first_segment, self.job.memory // 128)
        if repeat is not None:
            (identity,) = self.snapshot.columns.ids(np.array(repeat[:1])).tolist()
            first, second = (position - self.snapshot.bases[first_segment] for position in repeat)
            where = "" if self.manifest.skipped else f" (rows {first} and {second})"
            raise InputError(f"{source.name} has the id {identity!r} more than once{where}: ids must be unique")

    def delete(self, positions: np.ndarray) -> None:
        snapshot, segments = self.snapshot, list(self.manifest.segments)
        numbers = snapshot.bases.searchsorted(positions, "right") - 1
        for number in np.unique(numbers).tolist():
            rows = positions[numbers == number] - snapshot.bases[number]
            segments[number] = with_deleted(snapshot.segments[number], rows, self.transaction.stem(number))
        self.change(segments=tuple(segments), changed_rows=self.manifest.changed_rows + len(positions))

    def fit(self) -> None:
        """Fit a new model on the live rows. It voids every table."""
        manifest, view = self.manifest, IndexView(self.snapshot)
        sample = Sample(view, self.job)
        family, files = Family(**manifest.family), {"schema": manifest.files["schema"]}
        model: dict[str, Any] = {"family": {"name": "auto", "tables": 1}, "sketch_width": 0, "rows": sample.rows}
        is_sketched = True
        if manifest.form == "sparse":
            from fastidx.sparse.inversion import needs_sketches, shared_columns

            model["shared_columns"] = shared_columns(sample.take(_COUNTED_ROWS))  # type: ignore[arg-type]
            is_sketched = needs_sketches(family, sample.rows, model["shared_columns"])
        if is_sketched:
            encoder = Encoder.fit(view.metric, family, manifest.shape, sample, manifest.seed, self.job.threads)
            chosen, files["model"] = encoder.partitioner, write_model(self.transaction.stem(), encoder.state())
            model |= {"family": chosen.family.settings(), "sketch_width": encoder.width, "spills": chosen.spills}
        self.change(
            model=model,
            files=files,
            segments=tuple(
                dataclasses.replace(entry, files={r: file for r, file in entry.files.items() if r not in TABLE_ROLES})
                for entry in manifest.segments
            ),
        )

    def write_inverted_lists(self) -> None:
        """Give tables to the segments that have none."""
        numbers = [
            number for number, entry in enumerate(self.manifest.segments) if not entry.files.keys() & TABLE_ROLES
        ]
        total = sum(self.manifest.segments[number].rows for number in numbers)
        with bar(self.job.progress, "hashing", total) as advance:
            for number, files in self._tables(numbers, advance):
                segments = list(self.manifest.segments)
                segments[number] = segments[number].with_files(files)
                self.change(segments=tuple(segments))

    def _tables(self, numbers: Sequence[int], advance: Advance) -> Iterator[tuple[int, dict[str, FileEntry]]]:
        snapshot, job = self.snapshot, self.job
        if job.workers is not None:
            self.transaction.background.wait()  # the workers read what is still being uploaded
            yield from job.workers.invert(snapshot, numbers, self.transaction.version, job, advance)
            return
        inverter = Inverter(snapshot, job.device, job.threads)
        for number in numbers:
            yield number, inverter.write(snapshot, number, self.transaction.stem(number), job, advance)

    def calibrate(self) -> None:
        """Hash tables are tried with and without the means of their buckets, and get whichever costs less."""
        files = {role: file for role, file in self.manifest.files.items() if role != "means"}
        choices = [self._calibrated(files)]
        if (means := bucket_means(choices[0].view, self.job)) is not None:
            choices.append(
                self._calibrated(files | {"means": write_model(self.transaction.stem(), means.state(), "means")})
            )
        view, calibration = min(choices, key=lambda choice: probing_cost(*choice))
        self.change(files=view.snapshot.manifest.files, calibration=calibration, changed_rows=0)

    def _calibrated(self, files: dict[str, FileEntry]) -> _Calibrated:
        manifest = dataclasses.replace(self.manifest, files=files)
        view = IndexView(self.transaction.snapshot(manifest, self.snapshot))
        return _Calibrated(view, calibrate(Searcher(view, self.job.threads, self.job.memory)))

    def commit(self) -> Snapshot:
        self.snapshot.check_linked()
        manifest: Manifest = self.transaction.commit(self.manifest)
        return self.transaction.snapshot(manifest, self.snapshot)
