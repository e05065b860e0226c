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
from fastidx.ivf.bounds import exact_cost
from fastidx.ivf.sketches import may_join_sketches
from fastidx.joins import probing
from fastidx.joins.hashing import SelfJoin
from fastidx.joins.sets import minhash
from fastidx.joins.tables import MOST_TABLES, Tables, shapes
from fastidx.search.execution import Stream
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Radius
from fastidx.search.queries import allowed_for
from fastidx.search.range import FIRST_LOOK, SAMPLE_QUERIES, WithinRadius, count_within, may_probe, refuse_too_many
from fastidx.search.searcher import Searcher
from fastidx.structures import usual_cost

_FEWEST_SAMPLED = 2048  # more foresee the cost better, and take longer [joins]
_FEW_ROWS = 256  # whose pairs show in milliseconds that a radius is far too wide
_DOUBT = 3  # standard errors
_PLANNING_COST, _TRIALS = 5e7, 4  # nanoseconds that choosing tables takes; exact searches that trying an effort does
_METHODS = "compared exactly", "probed the index for every row"


class _Prices(NamedTuple):
    """What each method would cost, and the best tables for the first."""

    tables: Tables
    hashing: float
    probing: float
    exact: float
    passing: float  # more than the pairs that would pass by their sketches


class PairPlan(NamedTuple):
    """How the close pairs will be found."""

    stream: Stream  # of Matches: each pair once, with the earlier row as the query
    method: str  # in words
    wants_buckets: bool = False  # the index has none that are calibrated, and fitting some would be quicker than this


def plan_pairs(searcher: Searcher, asked: Radius, most_pairs: float = np.inf) -> PairPlan:
    """Refuses early if a sample says that there are too many."""
    (radius, recall, keys), view = asked, searcher.view
    random = np.random.default_rng([view.snapshot.manifest.seed, 4])
    if may_overflow := view.rows * (view.rows - 1) / 2 > most_pairs:
        _refuse_from(_pairs_among(searcher, asked, view.spread(_FEW_ROWS, random)), view.rows, most_pairs, radius)
    if (bands := minhash.plan_bands(searcher, asked)) is not None:
        return PairPlan(functools.partial(minhash.close_pairs, bands, keys), bands.method)
    exact = view.rows * exact_cost(view)
    prices = _prices(searcher, asked) if exact > _PLANNING_COST and _can_hash(searcher, asked) else None
    if may_overflow and (prices is None or prices.passing > most_pairs):
        _refuse_from(_pairs_of(searcher, asked, view.spread(2 * FIRST_LOOK, random)), view.rows, most_pairs, radius)
    least = exact if prices is None else min(prices.hashing, prices.exact)
    wants_buckets = least > view.rows * costs.of_new_buckets(view) and not view.snapshot.manifest.calibration
    if prices is not None and prices.hashing < min(prices.probing, prices.exact):
        number = prices.tables.number
        method = f"joined in {number} cross-polytope table{'s' * (number > 1)}" if number else "compared all sketches"
        return PairPlan(functools.partial(_hashed_pairs, asked, prices.tables), method, wants_buckets)
    # An effort is tried out on a sample several times, so a few rows are compared sooner.
    probes = may_probe(searcher, recall) and view.rows > _TRIALS * SAMPLE_QUERIES
    probes &= prices is None or prices.probing < prices.exact
    if keys:
        stream = functools.partial(probing.keyed_pairs, radius, recall if probes else 1.0, keys)
        return PairPlan(stream, _METHODS[probes], wants_buckets)
    effort = EXACT
    if probes:
        sample = searcher.stored(own := view.spread(SAMPLE_QUERIES, random))
        counts = count_within(searcher, sample, radius, EXACT, own)
        _refuse_from(counts, view.rows, most_pairs, radius)
        effort = WithinRadius(radius, recall).tuned(searcher, sample, own, counts)
    return PairPlan(functools.partial(probing.close_pairs, radius, effort), _METHODS[effort != EXACT], wants_buckets)


def _refuse_from(counts: np.ndarray, rows: int, most_pairs: float, radius: float) -> None:
    """From the matches of some rows. One that happens to lie in a clump must not cause a refusal."""
    if (counts.mean() - _DOUBT * counts.std() / math.sqrt(len(counts))) * rows / 2 > most_pairs:
        refuse_too_many(counts.mean() * rows / 2, most_pairs, radius)


def _pairs_among(searcher: Searcher, asked: Radius, own: np.ndarray) -> np.ndarray:
    """About how many matches each of a few rows has, judged by those among as many others."""
    if asked.keys:
        own = own[np.isin(own, (order := KeyOrder.of(searcher.view, asked.keys)).positions)]
    if len(own) < 2:
        return np.zeros(1)
    queries, others = own[::2], own[1::2]
    numbers, positions = np.arange(len(queries)).repeat(len(others)), np.tile(others, len(queries))
    close = searcher.measurer(searcher.stored(queries)).of_pairs(numbers, positions) <= asked.radius
    if asked.keys:
        close &= order.allows(queries[numbers], positions)
    shares = close.reshape(len(queries), -1).mean(axis=1) * (len(own) / min(_FEW_ROWS, searcher.view.rows)) ** 2
    return shares * (searcher.view.rows - 1)


def _hashed_pairs(
    asked: Radius, tables: Tables, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[Matches]:
    """`rows` stand for a part of the work, which is cut by table and label."""
    part = rows.start / searcher.view.rows, rows.stop / searcher.view.rows
    return SelfJoin(searcher, asked.radius, asked.keys).pairs(tables, part, advance)


def _pairs_of(searcher: Searcher, asked: Radius, own: np.ndarray) -> np.ndarray:
    """How many matches each of some rows has."""
    allowed, counts = allowed_for(searcher.view, asked.keys, own), np.zeros(len(own))
    for part in WithinRadius(asked.radius, 1.0).collect(searcher, searcher.stored(own), allowed):
        counts += np.bincount(part.queries[part.positions != own[part.queries]], minlength=len(own))
    return counts


def _can_hash(searcher: Searcher, asked: Radius) -> bool:
    view = searcher.view
    if asked.recall == 1 or not may_join_sketches(searcher):
        return False
    rows = len(KeyOrder.of(view, asked.keys).positions) if asked.keys else view.rows
    return rows > ALWAYS_EXACT_ROWS


def _prices(searcher: Searcher, asked: Radius) -> _Prices:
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
    passing, close = (count * (rows / len(entries)) ** 2 for count in join.counts(entries))
    grouped = _pairs_sharing(groups) * (rows / len(numbers)) ** 2

    searched = 2 * close * (own.per_reranked + costs.FOUND_PAIR)  # a search finds each pair from both sides
    probing = rows * usual_cost(searcher.view, 10, asked.recall) + 2 * passing * own.per_reranked + searched
    per_exact = costs.LISTED_PAIR + own.per_compared if asked.keys else exact_cost(searcher.view) / searcher.view.rows
    offers, counts, width = [], np.bincount(join.sine_steps), join.sketches.width
    for shape in shapes(records.shape[1], asked.recall, manifest.seed):
        # inside[t] is the share of the rows that are in table t, or in the core if there are only t tables.
        inside = 1 - np.bincount(shape.needs[: len(counts)], counts, MOST_TABLES + 2).cumsum()[: MOST_TABLES + 1] / rows
        colliding = (_pairs_sharing(shape.labels(0, records, members, groups)) + 1) * (rows / len(numbers)) ** 2
        per_row = costs.TABLE_ENTRY + costs.ROTATED_VALUE * (width + shape.hashes * shape.dimension)
        each = costs.TABLE + rows * (5 + per_row * inside) + colliding * inside**2 * own.per_scanned
        each += passing * inside * costs.REPEATED_PAIR / 2
        totals = each.cumsum() - each + grouped * inside**2 * own.per_scanned
        offers.append((float(totals.min()), shape._replace(number=int(totals.argmin()))))
    hashing, tables = min(offers, key=lambda offer: offer[0])
    hashing += passing * (own.per_reranked + costs.PASSING_PAIR)
    return _Prices(tables, hashing, probing, 2 * grouped * per_exact + searched, 2 * passing + 8 * rows)


def _pairs_sharing(labels: np.ndarray) -> float:
    sizes = np.unique(labels, return_counts=True)[1]
    return float(sizes @ (sizes - 1)) / 2
