"""Decides which rows are dropped: those near a row of another index, and those near another of their own."""

import functools
import logging
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from fastidx import costs
from fastidx._util.progress import CLOSING_LOG, Advance
from fastidx.arrays import Matches
from fastidx.calls import execution_for
from fastidx.encoders.choice import encoder_of
from fastidx.joins.dedup.drops import AGAINST, CONTAINS, DUPLICATE, Drops
from fastidx.joins.dedup.job import Batch, Job, are_comparable, comparable_rows
from fastidx.joins.groups import represented, represented_by_bands
from fastidx.joins.probing import stored_batches
from fastidx.joins.sets.containment import containing
from fastidx.joins.sets.minhash import cheaper_bands, nearest_in
from fastidx.joins.sets.stored import StoredSets
from fastidx.search.options import Keys, Radius
from fastidx.search.queries import allowed_for
from fastidx.search.range import WithinRadius
from fastidx.search.searcher import Searcher
from fastidx.store.files import as_arrow


def among_themselves(job: Job, own: Searcher, asked: Radius) -> Drops:
    """Of the rows in the view of `own`, an index whose ids are the numbers of the source's rows."""
    snapshot, asked = own.view.snapshot, asked._replace(keys=job.own_keys)
    ranks = job.preference.ranks(snapshot) if job.preference else None
    if (found := represented_by_bands(own, asked, ranks)) is None:
        with_buckets = functools.partial(job.with_buckets, own) if job.may_hash() else None
        parents = represented(
            comparable_rows(own), asked, execution_for(None, job.settings.client), ranks, with_buckets
        )
        rows = np.flatnonzero(parents != np.arange(len(parents)))
        found = Matches(rows, parents[rows], own.distances_between(parents[rows], rows))
    dropped, kept = map(snapshot.columns.ids, found[:2])
    return Drops(DUPLICATE, dropped, as_arrow(kept), found.distances)


def near_against(job: Job, against: Searcher, own: Searcher | None, asked: Radius | None) -> list[Drops]:
    """The rows are read from their `own` index if they have one. Sets always do."""
    drops, left = [], own
    if asked is not None:
        if own is None:
            with against.context.bar("comparing", job.rows.vectors.rows) as advance:
                found = _near(against, job.keys, _counted(job.batches(against), advance), asked)
        else:
            found = near_stored(job, own, against, job.keys, asked)
            positions = own.view.all_positions()
            left = own.within(
                own.view.only(positions[~np.isin(own.view.snapshot.columns.ids(positions), found.queries)])
            )
        drops.append(_named(job, AGAINST, against, found))
    if job.settings.contains is not None:
        assert left is not None
        found = containing(*_grouped_sets(job, left, against, job.keys), job.settings.contains)
        drops.append(_named(job, CONTAINS, against, _by_number(left, found)))
    return drops


def near_stored(job: Job, own: Searcher, index: Searcher, keys: Keys, asked: Radius) -> Matches:
    """A row of the index for each of the `own` rows that has one within the radius. `keys` are the index's names."""
    if job.has_sets and own.view.rows and index.view.rows:
        ours, theirs = _grouped_sets(job, own, index, keys)
        exact_cost = costs.of_searching_sets(index.view, ours.sets.sizes)
        if (bands := cheaper_bands(ours.after(theirs), asked, exact_cost)) is not None:
            logging.getLogger(CLOSING_LOG).info(bands.method)
            return _by_number(own, nearest_in(ours, theirs, bands))
    return _near(index, keys, _stored_batches(job, own, index), asked)


def key_columns(job: Job, own: Searcher, positions: np.ndarray) -> dict[str, pa.Array]:
    columns = own.view.snapshot.columns
    return {name: columns.take(positions, [name])[name].combine_chunks() for name in job.own_keys.same or ()}


def _named(job: Job, reason: str, against: Searcher, found: Matches) -> Drops:
    names = against.view.snapshot.columns.id_array(found.positions).combine_chunks()
    names = names if job.indexed is None else job.indexed.ledger.ids(names.to_numpy())
    return Drops(reason, found.queries, names, found.distances)


def _by_number(own: Searcher, found: Matches) -> Matches:
    return found._replace(queries=own.view.snapshot.columns.ids(found.queries))


def _grouped_sets(job: Job, own: Searcher, index: Searcher, keys: Keys) -> tuple[StoredSets, StoredSets]:
    """A key's group is where its rows start in the index's order of keys."""

    def grouped(searcher: Searcher, positions: np.ndarray, asking: np.ndarray | pa.RecordBatch) -> StoredSets:
        ranges, groups = allowed_for(index.view, keys, asking), np.full(searcher.view.snapshot.bases[-1], -1)
        assert ranges is not None
        groups[positions] = np.where(ranges.edges[:, -1] > ranges.edges[:, 0], ranges.edges[:, 0], -1)
        return StoredSets.of(searcher, groups)

    if not keys.same:
        return StoredSets.of(own), StoredSets.of(index)
    ours, theirs = own.view.all_positions(), index.view.all_positions()
    columns = pa.record_batch(list(key_columns(job, own, ours).values()), names=list(keys.same))
    return grouped(own, ours, columns), grouped(index, theirs, theirs)


def _stored_batches(job: Job, own: Searcher, index: Searcher) -> Iterator[Batch]:
    snapshot, positions = own.view.snapshot, own.view.all_positions()
    for span, vectors in stored_batches(own, positions):
        if snapshot.manifest.has_terms:
            vectors = encoder_of(index.view.snapshot).adopted(vectors, encoder_of(snapshot))
        keys = key_columns(job, own, positions[span])
        yield Batch(snapshot.columns.ids(positions[span]), vectors, pa.record_batch(keys) if keys else None)


def _near(index: Searcher, keys: Keys, batches: Iterable[Batch], asked: Radius) -> Matches:
    parts = []
    for numbers, vectors, columns in batches:
        named = columns.rename_columns(list(keys.same)) if keys.same and columns is not None else None
        allowed = allowed_for(index.view, keys, named)
        found = WithinRadius(asked.radius, asked.recall).collect_one(index, vectors, allowed)
        found = found.pick(are_comparable(index, vectors)[found.queries])
        parts.append(found._replace(queries=numbers[found.queries]))
    return Matches.joined(parts)


def _counted(batches: Iterable[Batch], advance: Advance) -> Iterator[Batch]:
    for batch in batches:
        yield batch
        advance(len(batch.numbers))
