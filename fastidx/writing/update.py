"""Adds and deletes rows, and keeps the model and the calibration true to them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.threads import spans
from fastidx.errors import InputError
from fastidx.query.searcher import Searcher
from fastidx.query.tuning.calibration import calibrate_on
from fastidx.sources import Source
from fastidx.store.lookup import find_live, find_wanted
from fastidx.store.manifest import read_manifest
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import transaction
from fastidx.store.view import FEWEST_IN_COHORT, Scope
from fastidx.vectors.base import Vectors
from fastidx.writing.job import Job
from fastidx.writing.writer import Draft

# Both steps cost in proportion to the whole index, so they come at geometric intervals.
_REFIT_GROWTH = 8
_RECALIBRATE_SHARE = 0.2
_DRIFT_SAMPLE = 512


@contextlib.contextmanager
def updating(seen: Snapshot, job: Job) -> Iterator[Draft]:
    """A draft of the version after the latest, which may be newer than the one that the caller has `seen`."""
    read_manifest(seen.folder)  # before the lock, which would make a removed folder again
    with transaction(seen.folder) as current:
        latest = Snapshot.latest(seen.folder, seen)
        latest.check_linked()
        current.begin()
        yield Draft(current, latest, job)


def add(draft: Draft, source: Source, replace: bool, skips: bool, copies: bool) -> int:
    before = draft.snapshot
    _check_fits(before, source)
    draft.ingest(source, skips, copies)
    old_segments, first = len(before.segments), int(before.bases[-1])
    added = int(draft.snapshot.bases[-1]) - first
    draft.refuse_repeated_ids(source, old_segments)
    if source.id_type is not None:
        _supersede(draft, source, old_segments, replace)
    manifest = draft.manifest
    dtype = np.dtype(manifest.dtype)
    dtype = dtype if dtype == source.dtype or not added else np.result_type(np.float32, dtype, source.dtype)
    draft.change(changed_rows=manifest.changed_rows + added, dtype=dtype.name, recipe={})
    refits = manifest.live_rows > _REFIT_GROWTH * manifest.model["rows"]
    if refits:
        draft.fit()
    draft.tabulate()
    drifted = _is_unlike_earlier_rows(draft, first)
    if drifted:
        draft.change(cohorts=(*manifest.cohorts, first))
    if refits or drifted or _is_stale(draft):
        draft.calibrate()
    return added


def delete(draft: Draft, ids: pa.Array, missing_ok: bool) -> int:
    positions = np.unique(find_wanted(draft.snapshot, ids, missing_ok))
    draft.delete(positions)
    draft.change(recipe={})
    if _is_stale(draft):
        draft.calibrate()
    return len(positions)


def tune(draft: Draft, queries: Vectors) -> None:
    searcher = Searcher(Scope(draft.snapshot), draft.job.threads, draft.job.memory)
    draft.change(calibration=calibrate_on(searcher, queries), changed_rows=0)


def _check_fits(snapshot: Snapshot, source: Source) -> None:
    if source.rows == 0:
        return
    schema = snapshot.columns.schema
    kind = "string" if snapshot.columns.has_text_ids else "integer"
    if source.id_type is None and not snapshot.manifest.numbered:
        raise InputError(f"the index has {kind} ids, and {source.name} has none: give ids= or id_column= (--id-column)")
    if source.id_type not in (None, schema.field("id").type):
        raise InputError(f"the index has {kind} ids, and those of {source.name} are not: convert them first")
    missing = [name for name in schema.names[1:] if name not in source.kept_schema.names]
    if missing:
        raise InputError(
            f"the index keeps the column {missing[0]!r}, and {source.name} lacks it: add a table that has it"
        )


def _supersede(draft: Draft, source: Source, old_segments: int, replace: bool) -> None:
    """Delete the old rows whose ids the new ones have, or refuse. Row numbers go on after the largest id."""
    snapshot, found, next_row = draft.snapshot, [np.empty(0, np.int64)], draft.manifest.next_row
    first = int(snapshot.bases[old_segments])
    for span in spans(int(snapshot.bases[-1]) - first, draft.job.memory // 512):
        positions = np.arange(span.start, span.stop) + first
        ids = snapshot.columns.id_array(positions).combine_chunks()
        old = find_live(snapshot, ids, slice(old_segments))
        if not replace and (old >= 0).any():
            raise InputError(
                f"the id {ids[int((old >= 0).argmax())].as_py()!r} of {source.name} is already in the index: "
                "pass replace=True (--replace) to replace its row"
            )
        found.append(old[old >= 0])
        if draft.manifest.numbered:
            next_row = max(next_row, int(snapshot.columns.ids(positions).max()) + 1)
    draft.delete(np.concatenate(found))
    draft.change(next_row=next_row)


def _is_stale(draft: Draft) -> bool:
    return draft.manifest.changed_rows > _RECALIBRATE_SHARE * len(Scope(draft.snapshot).cohorts()[-1])


def _is_unlike_earlier_rows(draft: Draft, first: int) -> bool:
    """Whether the rows from position `first` on differ from every cohort in how much of them the sketch holds."""
    scope = Scope(draft.snapshot)
    start, random = scope.rows_before(first), np.random.default_rng(0)
    if min(start, scope.rows - start) < FEWEST_IN_COHORT:
        return False
    window = draft.snapshot.window(draft.job.memory, 1)

    def profile(rows: range) -> list[np.ndarray]:
        vectors = draft.snapshot.vectors.take(scope.spread(_DRIFT_SAMPLE, random, rows), window)
        sketches = scope.encoder.sketcher.sketch(vectors)
        return [np.sort(sketches.scales), np.sort(sketches.residuals)]

    new = profile(range(start, scope.rows))
    earlier = [range(rows.start, min(rows.stop, start)) for rows in scope.cohorts() if rows.start < start]
    return all(any(map(_differ, profile(rows), new)) for rows in earlier)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """A Kolmogorov-Smirnov test of two sorted samples, which asks for a gap that matters as well as a sure one."""
    both = np.concatenate([one, other])
    gap = np.abs(one.searchsorted(both, "right") / len(one) - other.searchsorted(both, "right") / len(other)).max()
    return bool(gap > 0.05 + 2 * np.sqrt(1 / len(one) + 1 / len(other)))
