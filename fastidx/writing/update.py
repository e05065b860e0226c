"""Adds and deletes rows, and keeps the model and the calibration true to them."""

import itertools
import logging
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from fastidx._util.threads import spans
from fastidx.context import Context
from fastidx.encoders.choice import adopted, encoded
from fastidx.errors import IndexLockedError, InputError
from fastidx.hashing.family import Family
from fastidx.search.queries import some_queries
from fastidx.search.recall.calibration import calibrate_on
from fastidx.search.selection import selected, sharing_values
from fastidx.sources import Source
from fastidx.sources.indexes import Indexes, is_index
from fastidx.sources.matching import open_matching
from fastidx.sources.options import listing
from fastidx.store import local_transaction, remote_transaction
from fastidx.store.growing import empty_columns
from fastidx.store.lookup import find_live
from fastidx.store.manifest import read_manifest
from fastidx.store.remote_transaction import ConflictError
from fastidx.store.snapshot import Snapshot
from fastidx.views.view import FEWEST_IN_COHORT, IndexView
from fastidx.writing.compact import merge_small_segments
from fastidx.writing.ingest import check_texts
from fastidx.writing.writer import IndexWriter

# These steps cost in proportion to the whole index, so they come at geometric intervals.
_REFIT_GROWTH = 8  # a lower one keeps buckets truer, and makes adds dearer [upkeep]
_REWEIGH_GROWTH = 2  # most of the rows then always have a say in the weights of terms
_RECALIBRATE_SHARE = 0.2  # the same trade, for the effort [upkeep]
_RELINK_SHARE = 1 / 16  # the same, for the graph: scanning more added rows costs most of what a walk saves [graph]
_DRIFT_SAMPLE = 512  # rows: more notice a slighter drift, and cost every add [upkeep]
_MOST_ATTEMPTS, _FIRST_WAIT_SECONDS = 10, 0.05
_NONE = np.empty(0, np.int64)

Result = TypeVar("Result")


def update(
    seen: Snapshot, context: Context, change: Callable[[IndexWriter], Result]
) -> tuple[Result, Snapshot, list[Path]]:
    """Commit a change to the latest version, which may be newer than the one that the caller has `seen`.

    Also returns the new version, and the replaced files that could not be deleted while they were mapped.
    In an object store, a writer that another beats to the commit starts again from that one's version.
    """
    begin: Any = remote_transaction.transaction
    if isinstance(seen.folder, Path):
        begin = local_transaction.transaction
        read_manifest(seen.folder)  # before the lock, which would make a removed folder again
    for attempt in itertools.count(1):
        try:
            with begin(seen.folder) as current:
                seen = current.base(seen)
                seen.check_linked()
                current.begin()
                writer = IndexWriter(current, seen, context)
                result, committed = change(writer), writer.commit()
            return result, committed, current.undeleted
        except ConflictError:
            if attempt == _MOST_ATTEMPTS:
                raise
        time.sleep(random.uniform(0, _FIRST_WAIT_SECONDS * 2**attempt))
    raise AssertionError


def add(source: Any, columns: tuple[Any, ...], *how: Any) -> Callable[[IndexWriter], int]:
    """`columns` are the last arguments of `open_matching`, and `how` those of `_add`."""
    opened: list[Source] = []

    def add_rows(writer: IndexWriter) -> int:
        if opened and opened[0].reads_once:
            raise IndexLockedError(
                f"another writer changed {writer.transaction.folder} first, and {opened[0].name} can be read only "
                "once, so nothing was added: add it again"
            )
        opened[:] = opened or [open_matching(source, writer.snapshot, *columns)]
        rows = (
            adopted(opened[0], *(view.snapshot for view in source.views)) if isinstance(source, Indexes) else opened[0]
        )
        return _add(writer, encoded(rows, writer.snapshot, writer.context), *how)

    return add_rows


def _add(writer: IndexWriter, source: Source, replace: bool, replace_by: str | None, skips: bool, copies: bool) -> int:
    before = writer.snapshot
    _check_fits(before, source)
    if is_index(source):
        new = [field for field in source.kept_schema if field.name not in before.schema.names]
        writer.set_schema(pa.schema([*before.schema, *new]))
    if replace_by is not None:
        sharing_values(writer.snapshot, replace_by, int(before.bases[-1]), source.name)  # refuses before any work
    check_texts(source, skips)
    writer.ingest(source, skips, copies)
    _warn_of_absent_columns(before, source)
    grow_categories(writer, source, before.schema)
    old_segments, first = len(before.segments), int(before.bases[-1])
    added = int(writer.snapshot.bases[-1]) - first
    writer.refuse_repeated_ids(source, old_segments)
    stale = _NONE if replace_by is None else sharing_values(writer.snapshot, replace_by, first, source.name)
    if source.id_type is not None:
        stale = np.union1d(stale, _superseded(writer, source, old_segments, None if replace else stale))
    writer.delete(stale)
    manifest = writer.manifest
    dtype = np.dtype(manifest.dtype)
    if added and dtype != source.dtype and manifest.coerced_form != "bits":
        dtype = np.result_type(np.float32, dtype, source.dtype)
    writer.change(changed_rows=manifest.changed_rows + added, dtype=dtype.name, recipe={})
    refits = (
        manifest.live_rows > (_REWEIGH_GROWTH if "terms" in manifest.files else _REFIT_GROWTH) * manifest.model["rows"]
    )
    if refits:
        writer.fit()
    drifted = _is_unlike_earlier_rows(writer, first)
    if drifted:
        writer.change(cohorts=(*manifest.cohorts, first))
    if manifest.live_rows > (1 + _RELINK_SHARE) * manifest.graph_rows:
        writer.drop_graph()
    merge_small_segments(writer, old_segments)
    writer.write_structures()
    if writer.write_graph() or refits or drifted or _is_stale(writer):
        writer.calibrate()
    return added


def delete(ids: Any, where: Any, missing_ok: bool) -> Callable[[IndexWriter], int]:
    listed = list(ids) if isinstance(ids, Iterator) else ids

    def delete_rows(writer: IndexWriter) -> int:
        positions = np.unique(selected(IndexView(writer.snapshot), listed, where, missing_ok))
        writer.delete(positions)
        writer.change(recipe={})
        # A calibration reads vectors. A search allows for these rows as it would for that filter.
        if where is None and _is_stale(writer):
            writer.calibrate()
        return len(positions)

    return delete_rows


def tune(queries: Any, column: Any) -> Callable[[IndexWriter], None]:
    samples = {}

    def calibrate(writer: IndexWriter) -> None:
        kind = writer.manifest.coerced_form, writer.manifest.shape
        if kind not in samples:  # a second attempt must not read a stream again
            samples[kind] = some_queries(writer.reader(), queries, column)
        writer.change(calibration=calibrate_on(writer.reader(), samples[kind]), changed_rows=0)

    return calibrate


def give_buckets(writer: IndexWriter) -> None:
    """To an index that was built with `only_sketches`."""
    writer.change(family=Family("auto").settings())
    writer.fit()
    writer.write_structures()
    writer.calibrate()


def _check_fits(snapshot: Snapshot, source: Source) -> None:
    if source.rows == 0:
        return
    schema = snapshot.columns.schema
    kind = "string" if snapshot.columns.has_text_ids else "integer"
    if source.id_type is None and not snapshot.manifest.numbered:
        raise InputError(f"the index has {kind} ids, and {source.name} has none: give ids= or id_column= (--id-column)")
    if source.id_type not in (None, schema.field("id").type):
        raise InputError(f"the index has {kind} ids, and those of {source.name} are not: convert them first")


def grow_categories(writer: IndexWriter, source: Source, earlier: pa.Schema) -> None:
    """New ordered categories take their places if the source has the old ones in the same order."""
    known, given = (own.columns.get("categories", {}) for own in (writer.manifest, source))
    known = known | {name: given[name] for name in writer.snapshot.schema.names[len(earlier) :] if name in given}
    if shared := known.keys() & given.keys():
        from fastidx.values.ordering import common_categories

        grown = {name: common_categories(known[name], given[name]) or known[name] for name in shared}
        writer.change(columns=writer.manifest.columns | {"categories": known | grown})


def _warn_of_absent_columns(snapshot: Snapshot, source: Source) -> None:
    """A column may only be misspelt, and a replaced row then loses its value."""
    given = {field.name for field in source.kept_schema if field.type != pa.null()}
    absent = [name for name in snapshot.schema.names[1:] if name not in given | empty_columns(snapshot)]
    if absent and source.rows != 0:
        message = "fastidx: %s has no values for %s, so its rows have a null there"
        logging.getLogger("fastidx").warning(message, source.name, listing(absent))


def _superseded(writer: IndexWriter, source: Source, old_segments: int, allowed: np.ndarray | None) -> np.ndarray:
    """The old rows whose ids the new ones have. Given those `allowed`, any other is refused.

    Row numbers go on after the largest id.
    """
    snapshot, found, next_row = writer.snapshot, [_NONE], writer.manifest.next_row
    first = int(snapshot.bases[old_segments])
    for span in spans(int(snapshot.bases[-1]) - first, writer.context.budget // 512):
        positions = np.arange(span.start, span.stop) + first
        ids = snapshot.columns.id_array(positions).combine_chunks()
        old = find_live(snapshot, ids, slice(old_segments))
        if allowed is not None and (refused := (old >= 0) & ~np.isin(old, allowed)).any():
            raise InputError(
                f"the id {ids[int(refused.argmax())].as_py()!r} of {source.name} is already in the index: "
                "pass replace=True (--replace) to replace its row"
            )
        found.append(old[old >= 0])
        if writer.manifest.numbered:
            next_row = max(next_row, int(snapshot.columns.ids(positions).max()) + 1)
    writer.change(next_row=next_row)
    return np.concatenate(found)


def _is_stale(writer: IndexWriter) -> bool:
    return writer.manifest.changed_rows > _RECALIBRATE_SHARE * len(IndexView(writer.snapshot).cohorts()[-1])


def _is_unlike_earlier_rows(writer: IndexWriter, first: int) -> bool:
    """Whether the rows from position `first` on differ from every cohort in how much of them the sketch holds."""
    reader = writer.reader().serial()
    view = reader.view
    start, generator = view.rows_before(first), np.random.default_rng(0)
    if min(start, view.rows - start) < FEWEST_IN_COHORT or not writer.manifest.is_sketched:
        return False

    def profile(rows: range) -> list[np.ndarray]:
        sketches = view.quantizer.sketch(reader.stored(view.spread(_DRIFT_SAMPLE, generator, rows)))
        return [np.sort(sketches.scales), np.sort(sketches.residuals)]

    new = profile(range(start, view.rows))
    earlier = [range(rows.start, min(rows.stop, start)) for rows in view.cohorts() if rows.start < start]
    return all(any(map(_differ, profile(rows), new)) for rows in earlier)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """A Kolmogorov-Smirnov test of two sorted samples, which asks for a gap that matters as well as a sure one."""
    both = np.concatenate([one, other])
    gap = np.abs(one.searchsorted(both, "right") / len(one) - other.searchsorted(both, "right") / len(other)).max()
    return bool(gap > 0.05 + 2 * np.sqrt(1 / len(one) + 1 / len(other)))
