"""Decides which rows are dropped: those near a row of `against`, and those near another of their own."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx.arrays import Matches
from fastidx.calls import execution_for
from fastidx.joins.dedup.drops import AGAINST, DUPLICATE, Drops
from fastidx.joins.dedup.job import Batch, Job, are_comparable, comparable_rows
from fastidx.joins.groups import represented
from fastidx.search.options import Keys, Radius
from fastidx.search.queries import allowed_for
from fastidx.search.range import WithinRadius
from fastidx.search.searcher import Searcher


def among_themselves(job: Job, own: Searcher, asked: Radius) -> Drops:
    """Of the rows in the view of `own`, an index whose ids are the numbers of the source's rows."""
    snapshot = own.view.snapshot
    ranks = job.preference.ranks(snapshot) if job.preference else None
    with_buckets = functools.partial(job.with_buckets, own) if job.may_hash() else None
    execution, asked = execution_for(None, job.settings.client), asked._replace(keys=job.own_keys)
    parents = represented(comparable_rows(own), asked, execution, ranks, with_buckets)
    rows = np.flatnonzero(parents != np.arange(len(parents)))
    distances = own.distances_between(parents[rows], rows)
    return Drops(DUPLICATE, snapshot.columns.ids(rows), pa.array(snapshot.columns.ids(parents[rows])), distances)


def near_against(job: Job, against: Searcher, asked: Radius) -> Drops:
    with against.context.bar("comparing", job.rows.vectors.rows) as advance:
        found = near(against, job.keys, _counted(job.batches(against), advance), asked)
    names = against.view.snapshot.columns.id_array(found.positions).combine_chunks()
    names = names if job.indexed is None else job.indexed.ledger.ids(names.to_numpy())
    return Drops(AGAINST, found.queries, names, found.distances)


def near(index: Searcher, keys: Keys, batches: Iterable[Batch], asked: Radius) -> Matches:
    """A row of the index for each row that has one within the radius. `keys` are the index's names for `same`."""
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
