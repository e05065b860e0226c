"""`seen=`: an ordinary index of the rows that earlier runs kept.

Each of its rows says which run kept it, by a digest of that run's rows. So a run that comes again is known, and keeps
what it kept before.
"""

import logging
import os
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.progress import CLOSING_LOG
from fastidx.calls import for_writing, searcher_for
from fastidx.encoders.choice import adopted, require_alike
from fastidx.errors import IndexLockedError, InputError
from fastidx.io.files import is_file
from fastidx.io.places import Place
from fastidx.joins.dedup.digest import Digest, number_for
from fastidx.joins.dedup.drops import DUPLICATE, SEEN, Drops, dropped_rows
from fastidx.joins.dedup.finding import among_themselves, key_columns, near_stored
from fastidx.joins.dedup.job import Job
from fastidx.joins.probing import stored_batches
from fastidx.search.options import Radius
from fastidx.search.searcher import Searcher
from fastidx.sources import Chunk, Source
from fastidx.sources.chunk import rows_between
from fastidx.sources.options import listing
from fastidx.store.manifest import MANIFEST
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import check_target
from fastidx.views.view import IndexView
from fastidx.writing.build import build
from fastidx.writing.update import add, update
from fastidx.writing.writer import IndexWriter

# Its kept columns: digests of the run's rows and of its options, and the row's number and id within the run.
_RUN, _OPTIONS, _ROW, _ID = "dedup_run", "dedup_options", "dedup_row", "dedup_id"


class _NothingNewError(Exception):
    """Ends a write that would commit no row."""


def opened_seen(folder: Place) -> Snapshot | None:
    """None if it is yet to be made."""
    if not is_file(folder / MANIFEST):
        check_target(folder, overwrite=True)  # another run may have made it just now
        return None
    return Snapshot.latest(folder)


def check_seen(job: Job, seen: Snapshot) -> None:
    names, rows = set(seen.schema.names[1:]), job.rows.vectors
    if not {_RUN, _OPTIONS, _ROW} <= names:
        raise InputError(
            f"{seen.folder} is an index that no deduplication made, so it is left alone: "
            "give it as against= (--against), and name a new folder for seen"
        )
    if (_ID in names) != (job.settings.id_column is not None):
        remedy = "give id_column= (--id-column)" if _ID in names else "leave out id_column= (--id-column)"
        raise InputError(f"the runs in {seen.folder} had {'ids' if _ID in names else 'no ids'}: {remedy}, as they did")
    if (keys := names - {_RUN, _OPTIONS, _ROW, _ID}) != set(job.own_keys.same or ()):
        raise InputError(f"the runs in {seen.folder} had other columns in same= (--same): give {listing(sorted(keys))}")
    encoder = job.settings.encoder
    require_alike(seen.manifest.encoder, encoder and encoder.record, seen.folder, rows.name)
    ours, theirs = (job.settings.metric, rows.form, rows.shape), seen.manifest
    if ours != (theirs.metric, theirs.form, theirs.shape) and rows.rows != 0 and rows.shape:
        raise InputError(
            f"{seen.folder} holds {theirs.form} rows of shape {theirs.shape} under {theirs.metric}, and "
            f"{rows.name} has {rows.form} rows of shape {rows.shape} under {ours[0]}: "
            "give such rows and that metric, or name another folder for seen"
        )


class Run:
    """The rows of one deduplication, in their `own` index, as they meet those of earlier ones."""

    def __init__(self, job: Job, own: Searcher, asked: Radius, already: list[Drops]) -> None:
        """`already` holds what is dropped whatever has been seen."""
        self._job, self._own, self._asked, self._already = job, own, asked, already
        self._numbers = own.view.snapshot.columns.ids(own.view.all_positions())  # by position
        self.digest = self._digest_of_rows()
        self._options = number_for(
            float(asked.radius), job.settings.prefer, job.settings.against is None, job.settings.contains
        )

    def drops(self, seen: Snapshot | None) -> list[Drops]:
        return self._decided(seen)[0]

    def record(self, folder: Place, deliver: Callable[[list[Drops]], None]) -> list[Drops]:
        """Commits the kept rows after they are delivered. If another run commits first, they are delivered anew."""
        drops: list[Drops] = []

        def change(writer: IndexWriter) -> None:
            drops[:], new = self._decided(writer.snapshot)
            if new.rows:  # before the output appears, since the index may refuse them
                add(new, (None, None, None, None), False, None, False, True)(writer)
            deliver(drops)
            if not new.rows:
                raise _NothingNewError

        with for_writing(self._job.settings.context) as context:
            if (seen := opened_seen(folder)) is None:
                drops[:], new = self._decided(None)
                deliver(drops)
                try:
                    if new.rows:
                        build(new, folder, self._job.recipe, context)
                    return drops
                except (InputError, IndexLockedError):
                    if (seen := opened_seen(folder)) is None:
                        raise
            try:
                update(seen, context, change)
            except _NothingNewError:
                return drops
        return drops

    def _decided(self, seen: Snapshot | None) -> tuple[list[Drops], Source]:
        """(what is dropped, the rows to add)."""
        drops, recorded = list(self._already), np.empty(0, np.int64)
        if seen is None:
            drops.append(Drops.none(SEEN, self._job.rows.ledger))
        else:
            check_seen(self._job, seen)
            everything = searcher_for(IndexView(seen), self._own.context)
            earlier, recorded = self._before_this_run(everything)
            drops.append(self._near(earlier, self._left(drops), self._asked))
        left = self._own.within(self._own.view.only(self._left(drops)))
        drops.append(among_themselves(self._job, left, self._asked))
        if len(recorded):
            # The index has changed since, and may miss or find other pairs. What the run kept then decides.
            drops = [own.pick(_agrees(own, recorded)) for own in drops]
            drops.append(self._near(everything, self._left(drops, recorded), self._asked._replace(recall=1)))
            logging.getLogger(CLOSING_LOG).info("these rows were run before, and keep what they kept then")
        return drops, adopted(_Kept(self._own, self._left(drops, recorded), self._columns), self._own.view.snapshot)

    def _before_this_run(self, seen: Searcher) -> tuple[Searcher, np.ndarray]:
        """(the rows that were there when these first came, the numbers of the rows that were kept then)."""
        columns = seen.view.snapshot.columns
        ours = seen.view.only(columns.whole([_RUN])[_RUN].to_numpy() == self.digest).all_positions()
        if not len(ours):
            return seen, ours
        recorded = columns.take(ours, [_OPTIONS, _ROW])
        if recorded[_OPTIONS][0].as_py() != self._options:
            raise InputError(
                f"{seen.view.snapshot.folder} has the rows of {self._job.rows.vectors.name} from a run with another "
                "radius, prefer or against: give the options of that run, or start a new seen"
            )
        positions = seen.view.all_positions()
        earlier = positions[columns.ids(positions) < columns.ids(ours).min()]
        return seen.within(seen.view.only(earlier)), recorded[_ROW].to_numpy()

    def _left(self, drops: list[Drops], *others: np.ndarray) -> np.ndarray:
        """The positions of the rows that are neither dropped nor among the other numbers."""
        return np.flatnonzero(~np.isin(self._numbers, np.concatenate([dropped_rows(drops), *others])))

    def _near(self, seen: Searcher, positions: np.ndarray, asked: Radius) -> Drops:
        own = self._own.within(self._own.view.only(positions))
        found = near_stored(self._job, own, seen, self._job.own_keys, asked)
        name = "id" if self._job.settings.id_column is None else _ID
        names = seen.view.snapshot.columns.take(found.positions, [name])[name].combine_chunks()
        return Drops(SEEN, found.queries, names, found.distances)

    def _columns(self, positions: np.ndarray) -> pa.RecordBatch:
        numbers = self._numbers[positions]
        columns = {_RUN: np.full(len(numbers), self.digest), _OPTIONS: np.full(len(numbers), self._options)}
        ids = {} if self._job.settings.id_column is None else {_ID: self._job.rows.ledger.ids(numbers)}
        return pa.record_batch(columns | {_ROW: numbers} | ids | key_columns(self._job, self._own, positions))

    def _digest_of_rows(self) -> int:
        """Of their vectors, ids and keys, and of their files' names. Folders may move, and chunks differ in size."""
        digest = Digest()
        for span, vectors in stored_batches(self._own, positions := np.arange(len(self._numbers))):
            digest.add_vectors(vectors)
            digest.add_column(_ID, self._job.rows.ledger.ids(self._numbers[span]))
            for name, values in key_columns(self._job, self._own, positions[span]).items():
                digest.add_column(name, values)
        return digest.number([os.path.basename(file) for file in self._job.rows.vectors.files])


def _agrees(drops: Drops, recorded: np.ndarray) -> np.ndarray:
    agrees = ~np.isin(drops.rows, recorded)
    return agrees & np.isin(drops.kept.to_numpy(), recorded) if drops.reason == DUPLICATE else agrees


class _Kept(Source):
    """Some rows of an index, with the columns that `seen` keeps of them."""

    def __init__(self, own: Searcher, positions: np.ndarray, columns: Callable[[np.ndarray], pa.RecordBatch]) -> None:
        super().__init__("the rows to add to seen")
        manifest = own.view.snapshot.manifest
        self._own, self._positions, self._columns, self.rows = own, positions, columns, len(positions)
        self.shape, self.form, self.dtype = manifest.shape, manifest.form, np.dtype(manifest.dtype)
        self.kept_schema = columns(positions[:0]).schema

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        chunks = (
            Chunk(vectors, str(self._own.view.snapshot.folder), span.start, kept=self._columns(self._positions[span]))
            for span, vectors in stored_batches(self._own, self._positions)
        )
        return rows_between(chunks, chunk_bytes, start, stop)
