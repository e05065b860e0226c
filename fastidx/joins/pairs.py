"""Plans the search for close pairs: a self-join on hash tables, or a search for every row, whichever costs less."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx import costs
from fastidx._util.progress import Advance
from fastidx._util.scrambling import scrambled
from fastidx.arrays import Matches
from fastidx.costs import Costs
from fastidx.effort import ALWAYS_EXACT_ROWS, EXACT
from fastidx.ivf.sketches import may_join_sketches
from fastidx.joins import probing
from fastidx.joins.hashing import SelfJoin
from fastidx.joins.tables import MOST_TABLES, Tables, rotated_length, shapes
from fastidx.search.execution import Stream
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Radius
from fastidx.search.queries import allowed_for
from fastidx.search.range import FIRST_LOOK, SAMPLE_QUERIES, WithinRadius, count_within, may_probe, refuse_too_many
from fastidx.search.searcher import Searcher
from fastidx.structures import usual_cost

_FEWEST_SAMPLED = 2048  # more foresee the cost better, and take longer [joins]


class PairPlan(NamedTuple):
    """How the close pairs will be found."""

    stream: Stream  # of Matches: each pair once, with the earlier row as the query
    method: str  # in words


def plan_pairs(searcher: Searcher, asked: Radius, most_pairs: float = np.inf) -> PairPlan:
    """Refuses early if a sample says that there are too many."""
    (radius, recall, keys), view = asked, searcher.view
    random = np.random.default_rng([view.snapshot.manifest.seed, 4])
    tables, passing = _cheapest_tables(searcher, asked) if _can_hash(searcher, asked) else (None, math.inf)
    if min(passing, view.rows * (view.rows - 1) / 2) > most_pairs:
        refuse_too_many(
            _pairs_of_each(searcher, asked, view.spread(2 * FIRST_LOOK, random)) * view.rows, most_pairs, radius
        )
    if tables is not None:
        shape = f"{tables.number} cross-polytope table{'s' * (tables.number > 1)}"
        return PairPlan(
            functools.partial(_hashed_pairs, asked, tables),
            f"joined in {shape}" if tables.number else "compared all sketches",
        )
    method = "compared exactly" if not may_probe(searcher, recall) else "probed the index for every row"
    if keys:
        return PairPlan(functools.partial(probing.keyed_pairs, radius, recall, keys), method)
    effort = EXACT
    if view.rows and may_probe(searcher, recall):
        sample = searcher.stored(own := view.spread(SAMPLE_QUERIES, random))
        counts = count_within(searcher, sample, radius, EXACT, own)
        refuse_too_many(counts.mean() * view.rows / 2, most_pairs, radius)
        effort = WithinRadius(radius, recall).tuned(searcher, sample, own, counts)
    return PairPlan(
        functools.partial(probing.close_pairs, radius, effort), method if effort != EXACT else "compared exactly"
    )


def _hashed_pairs(
    asked: Radius, tables: Tables, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[Matches]:
    """`rows` stand for a part of the work, which is cut by table and label."""
    part = rows.start / searcher.view.rows, rows.stop / searcher.view.rows
    return SelfJoin(searcher, asked.radius, asked.keys).pairs(tables, part, advance)


def _pairs_of_each(searcher: Searcher, asked: Radius, own: np.ndarray) -> float:
    found = WithinRadius(asked.radius, 1.0).collect(
        searcher, searcher.stored(own), allowed_for(searcher.view, asked.keys, own)
    )
    return sum(np.count_nonzero(part.positions != own[part.queries]) for part in found) / len(own) / 2


def _can_hash(searcher: Searcher, asked: Radius) -> bool:
    view = searcher.view
    if asked.recall == 1 or not may_join_sketches(searcher):
        return False
    rows = len(KeyOrder.of(view, asked.keys).positions) if asked.keys else view.rows
    return rows > ALWAYS_EXACT_ROWS


def _cheapest_tables(searcher: Searcher, asked: Radius) -> tuple[Tables | None, float]:
    """(the tables, or None if probing is cheaper; about how many pairs would pass by their sketches)."""
    join = SelfJoin(searcher, asked.radius, asked.keys)
    own = Costs.of(searcher.view)
    manifest = searcher.view.snapshot.manifest
    rows, random = len(join.sketches), np.random.default_rng([manifest.seed, 6])
    # With √rows sampled, one pair of them stands for about one pair of every row.
    numbers = np.sort(random.choice(rows, min(rows, max(_FEWEST_SAMPLED, 8 * math.isqrt(rows))), replace=False))
    records = join.sketches.records(numbers)
    members = np.arange(len(numbers), dtype=np.uint32)
    groups = join.groups(numbers)
    few = slice(None, None, 2)
    entries = np.sort(scrambled(groups[few]) >> np.uint64(32) << np.uint64(32) | numbers[few].astype(np.uint64))
    passing = sum(len(left) for left, _ in join.passing(entries)) * (rows / len(entries)) ** 2
    grouped = _pairs_sharing(groups) * (rows / len(numbers)) ** 2

    usual = usual_cost(searcher.view, 10, asked.recall)
    least = min(rows * usual, 2 * grouped * (costs.LISTED_PAIR + own.per_compared)) + 2 * passing * own.per_reranked
    best, counts, length = None, np.bincount(join.sine_steps), rotated_length(records.shape[1])
    for shape in shapes(records.shape[1], asked.recall, manifest.seed):
        # inside[t] is the share of the rows that are in table t, or in the core if there are only t tables.
        inside = 1 - np.bincount(shape.needs[: len(counts)], counts, MOST_TABLES + 2).cumsum()[: MOST_TABLES + 1] / rows
        colliding = (_pairs_sharing(shape.labels(0, records, members, groups)) + 1) * (rows / len(numbers)) ** 2
        per_row = costs.TABLE_ENTRY + costs.ROTATED_VALUE * length * (1 + -(-shape.hashes * shape.dimension // length))
        each = costs.TABLE + rows * (5 + per_row * inside) + colliding * inside**2 * own.per_scanned
        each += passing * inside * costs.REPEATED_PAIR / 2
        totals = each.cumsum() - each + grouped * inside**2 * own.per_scanned + passing * own.per_reranked
        if totals.min() < least:
            best, least = shape._replace(number=int(totals.argmin())), totals.min()
    return best, 2 * passing + 8 * rows


def _pairs_sharing(labels: np.ndarray) -> float:
    sizes = np.unique(labels, return_counts=True)[1]
    return float(sizes @ (sizes - 1)) / 2
