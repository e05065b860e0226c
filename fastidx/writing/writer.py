"""The next version of an index while it is being written, and the steps that every writing job is made of."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx._util.memory_maps import map_file
from fastidx.context import Context
from fastidx.encoders.forms import FormEncoder
from fastidx.errors import InputError
from fastidx.io.places import Url
from fastidx.metrics import metric_named
from fastidx.search.recall.calibration import calibrate, probing_cost
from fastidx.search.searcher import Searcher
from fastidx.sources import Source
from fastidx.store.growing import empty_columns, grown_schema
from fastidx.store.links import describe_file
from fastidx.store.lookup import find_repeat
from fastidx.store.manifest import FileEntry, Manifest
from fastidx.store.model import write_model, write_schema
from fastidx.store.segment_writer import with_deleted
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import Transaction
from fastidx.structures import kinds_for, write_structures
from fastidx.views.view import IndexView
from fastidx.writing.ingest import Intake, ingest, unlinkable


class IndexWriter:
    """A manifest that is being changed inside a transaction."""

    def __init__(self, transaction: Transaction, start: Snapshot, context: Context, journals: bool = False) -> None:
        """With `journals`, every finished step is recorded so that a killed job can be resumed."""
        self.transaction, self.context, self._journals = transaction, context, journals
        self.manifest, self._snapshot = start.manifest, start

    @property
    def snapshot(self) -> Snapshot:
        if self._snapshot.manifest is not self.manifest:
            self._snapshot = self.transaction.snapshot(self.manifest, self._snapshot)
        return self._snapshot

    def reader(self) -> Searcher:
        return Searcher(IndexView(self.snapshot), self.context)

    def change(self, **changes: Any) -> None:
        self.manifest = dataclasses.replace(self.manifest, **changes)
        self.transaction.save_ahead(self.manifest)
        if self._journals:
            self.transaction.write_journal(self.manifest)

    def go_back(self, manifest: Manifest) -> None:
        """To an earlier version. Its files are not this writer's, so they are checked like any that are read."""
        self.manifest, self._snapshot = manifest, Snapshot(self.transaction.folder, manifest, self.snapshot)

    def ingest(self, source: Source, skips: bool, copies: bool, start: int = 0) -> None:
        """Store the source's rows from `start` on, as new segments."""
        if not copies:
            self._link(source)
        intake = Intake(
            source,
            self.transaction.folder,
            (self.transaction.version,),
            FormEncoder(self.manifest.coerced_form),
            self.snapshot.columns.schema,
            empty_columns(self.snapshot),
            self.manifest.next_row - start,
            self.manifest.family.get("tables", 1),
            skips,
            None if copies else tuple(file.path for file in self.manifest.linked),
        )
        skipped, example, earlier = 0, None, len(self.manifest.segments)
        stage = "embedding" if source.is_costly else "reading"
        with self.context.bar(stage, source.rows, start) as advance, contextlib.ExitStack() as stack:
            if self.context.workers is None:
                parts = ingest(intake, self.context, start, None, advance)
            else:
                # Closing stops the workers, which must happen before a failed transaction sweeps.
                parts = stack.enter_context(
                    contextlib.closing(self.context.workers.ingest(intake, self.context, start, advance))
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
        if len(intake.schema) > 1:
            self.grow_schema()

    def grow_schema(self) -> None:
        """After segments were written with wider types, or with more columns. The others stay as they are."""
        self.set_schema(grown_schema(self.snapshot))

    def set_schema(self, schema: pa.Schema) -> None:
        if schema != self.snapshot.schema:
            # A build has already written the schema that is named by its version alone.
            file = write_schema(self.transaction.stem(len(self.manifest.segments)), schema)
            self.change(files=self.manifest.files | {"schema": file})

    def _link(self, source: Source) -> None:
        if any(isinstance(place, Url) for place in (self.transaction.folder, *source.files)):
            raise InputError("copy_vectors=False needs a local source and a local index: leave the option out")
        if not source.files or source.form != self.manifest.form or source.form != "dense":
            raise InputError(unlinkable(source.name))
        known = {file.path for file in self.manifest.linked}
        maps = {path: map_file(path) for path in source.files if path not in known}
        releases = bool(self.context.window(sum(buffer.size for buffer in maps.values())))
        self.change(
            linked=(*self.manifest.linked, *(describe_file(path, self.context.threads, releases) for path in maps))
        )
        self.snapshot.check_linked()  # and takes the maps over, with the pages that they have read

    def refuse_repeated_ids(self, source: Source, first_segment: int) -> None:
        if source.id_type is None:
            return
        repeat = find_repeat(self.snapshot, first_segment, self.context.budget // 128)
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
        """Fit the structures anew on the live rows. That voids their files in every segment."""
        if self.manifest.has_terms:
            from fastidx.writing.weighing import weighed_anew

            self.manifest = weighed_anew(self.reader(), self.transaction)
        manifest, reader = self.manifest, self.reader()
        files = {role: file for role, file in manifest.files.items() if role in ("schema", "terms")}
        record = {"family": {"name": "auto", "tables": 1}, "sketch_width": 0, "rows": reader.view.rows}
        for kind in kinds_for(manifest.form):
            files |= kind.fit(reader, self.transaction.stem(), record)
        self.drop_graph()
        self.change(
            model=record, files=files, segments=tuple(entry.without_structures() for entry in manifest.segments)
        )

    def write_structures(self) -> None:
        """For the segments that have none."""
        reader, workers = self.reader(), self.context.workers
        numbers = [number for number, entry in enumerate(self.manifest.segments) if not entry.structure_roles]
        with self.context.bar("hashing", sum(self.manifest.segments[number].rows for number in numbers)) as advance:
            written: Iterable[tuple[int, dict[str, FileEntry]]]
            if workers is None:
                written = ((n, write_structures(reader, n, self.transaction.stem(n), advance)) for n in numbers)
            else:
                self.transaction.background.wait()  # the workers read what is still being uploaded
                written = workers.write_structures(reader, numbers, self.transaction.version, advance)
            for number, files in written:
                segments = list(self.manifest.segments)
                segments[number] = segments[number].with_files(files)
                self.change(segments=tuple(segments))

    def drop_graph(self) -> None:
        """Before the sketches or the positions change. `write_graph` then makes another."""
        if "graph" in (manifest := self.manifest).files:
            files = {role: file for role, file in manifest.files.items() if role != "graph"}
            calibration = {name: own for name, own in manifest.calibration.items() if name != "graph"}
            self.change(files=files, calibration=calibration, graph={"segments": 0})

    def write_graph(self) -> bool:
        """If the index is to have one, and lacks it. Returns whether it did."""
        manifest = self.manifest
        if manifest.graph is None or "graph" in manifest.files or not manifest.live_rows:
            return False
        from fastidx.graph.building import write_graph

        file = write_graph(self.reader(), self.transaction.stem())
        self.change(files=manifest.files | {"graph": file}, graph={"segments": len(manifest.segments)})
        return True

    def calibrate(self) -> None:
        """Hash tables are tried with and without the means of their buckets, and get whichever costs less."""

        def calibrated(files: dict[str, FileEntry]) -> tuple[Searcher, dict[str, Any]]:
            snapshot = self.transaction.snapshot(dataclasses.replace(self.manifest, files=files), self.snapshot)
            return (searcher := Searcher(IndexView(snapshot), self.context)), calibrate(searcher)

        files = {role: file for role, file in self.manifest.files.items() if role != "means"}
        searcher, calibration = calibrated(files)
        if calibration and self.manifest.model["family"]["name"] != "voronoi" and self.manifest.coerced_form != "bits":
            from fastidx.hashing.bucket_means import BucketMeans

            if (means := BucketMeans.fit(searcher)) is not None:
                files = files | {"means": write_model(self.transaction.stem(), means.state(), "means")}
                choices = (searcher, calibration), calibrated(files)
                searcher, calibration = min(choices, key=lambda choice: probing_cost(choice[0].view, choice[1]))
        self.change(files=searcher.view.snapshot.manifest.files, calibration=calibration, changed_rows=0)

    def commit(self) -> Snapshot:
        self.snapshot.check_linked()
        manifest: Manifest = self.transaction.commit(self.manifest)
        return self.transaction.snapshot(manifest, self.snapshot)


def check_graph(metric: str, form: str, name: object) -> None:
    if form != "dense" or not metric_named(metric).euclidean or metric_named(metric).counts_bits:
        raise InputError(
            f"graph=True (--graph) needs dense rows under l2 or cosine, and {name} has {form} rows under {metric}: "
            "leave the option out"
        )
