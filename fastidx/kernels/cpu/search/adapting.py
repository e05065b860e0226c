"""Sets each query's effort from what its first few buckets hold.

A query's *difficulty* is log(d / contrast). Here d is the squared distance to its tenth best row so far, and the
contrast is how far its best buckets stand out. Neighbours that are far away, or buckets that look alike, need more
probes. A query that looks harder than most stored rows is often harder still than a stored row that looks the same,
so its effort is raised further: the *caution* rises from 0 to 1 over the hardest stored rows.

That law is fitted on the usual rows. Inside a small topic or a clump, the contrast is that with other topics, and says
nothing. So the probes have a floor too: a query visits each bucket that is *tied* with its best one, for the distance
of its neighbours.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Candidates, Probes
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load
from fastidx.kernels.cpu.runtime.masks import bits, count_bits
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.search.margins import (
    OFFSET,
    WIDEST_SWING,
    Noise,
    floor_above,
    is_blurred,
    narrow_margin,
)
from fastidx.kernels.cpu.search.selection import ranked_score, tighten
from fastidx.kernels.cpu.search.tree import FAR_GROUPS

DIFFICULTY_RANK = 10  # a lower one is noisier, and a higher one needs a longer first round [recall]
CAUTIOUS_PROBES = 4.5  # at a caution of 1: the recall of unlike queries against speed [recall]
# The j-th bucket is tied if it scores within a share of the k-th distance, over j to this power, of the best. Where
# many are that near, the rows span many directions, and a neighbour strays less along each. [recall]
_TIED_POWER = 0.21
USUAL_TIED, _CAUTIOUS_TIED = 0.6, 0.9  # shares: greater ones serve more small topics, and slow embeddings [recall]
_FLOORS = 3  # of the margin, stand for the distance in a clump that the scores put at none
_BUCKETS_IN_GROUPS = -FAR_GROUPS * np.log1p(-np.arange(FAR_GROUPS + 1) / (FAR_GROUPS + 0.5))
_TIED_SHARES = (np.maximum(_BUCKETS_IN_GROUPS, 1) ** -_TIED_POWER).astype(np.float32)
_TINY = 1e-30
_EASIEST = 1e-3  # copies of a query are at no distance at all
_LEAST_SHORTFALL = 0.02  # of a product from the greatest that it can be: a row may be longer than any that was sampled


class Adaptation(NamedTuple):
    """How an index's effort follows the difficulty. A slope of 0 turns that off."""

    slope: float = 0.0  # of the logarithm of the probes
    usual: float = 0.0  # the median difficulty of the stored rows
    caution_start: float = 0.0
    caution_stop: float = 1.0
    hardest: float = 0.0  # no query is taken to be harder, even if its first buckets hold too few rows to tell
    tied: float = USUAL_TIED  # the share of the k-th distance within which a bucket is tied, at a care of 1
    longest: float = 0.0  # this and the rest are those of `Noise`
    swing: float = 0.0
    blind_swing: float = WIDEST_SWING
    foreign: float = 1.0


class Rule(NamedTuple):
    """A query visits `probes` · exp(slope · (difficulty − usual)) · CAUTIOUS_PROBES^caution / density^power buckets."""

    first_probes: float
    probes: float
    listed: int  # how many buckets are ranked before the first round
    ordered: int  # how many of those must be in order
    most: int  # a query that wants this many compares itself with every row instead
    density_power: float
    margin: float  # in units of a score's noise, or infinity for none
    care: float  # that of the `Effort`
    adaptation: Adaptation
    noise: Noise


@kernel
def count_first(rule: Rule, probes: Probes, out: np.ndarray) -> None:
    """out (queries,) = the number of buckets in each query's first round."""
    for query in range(len(out)):
        out[query] = min(rule.listed, int(rule.first_probes * _thinness(rule, probes, query) + 0.5))


@kernel
def adapt(rule: Rule, probes: Probes, found: Candidates, k: int, wanted: np.ndarray, cautions: np.ndarray) -> None:
    """After the first round: narrow each margin, and raise `wanted` from that round's buckets to those in all."""
    how = rule.adaptation
    for query in range(len(wanted)):
        count, caution, tied = rule.probes, 0.0, 0.0
        if how.slope:
            tenth, terms = ranked_score(found, query, DIFFICULTY_RANK), found.margins[query]
            kth = tenth if k == DIFFICULTY_RANK else ranked_score(found, query, k)
            distance = _distance(rule.noise, tenth, terms)
            if rule.care and kth < np.inf:  # ten near-copies say nothing of the way to a hundred rows
                distance = max(distance, _distance(rule.noise, kth, terms) / 2)
            difficulty = min(_difficulty(distance, probes, query), how.hardest)
            caution = min(max((difficulty - how.caution_start) / (how.caution_stop - how.caution_start), 0.0), 1.0)
            count *= np.exp(how.slope * (difficulty - how.usual) + np.log(CAUTIOUS_PROBES) * caution)
            narrow_margin(terms, caution)
            tighten(found, query, k, np.bool_(False))
            if rule.care:
                widest = max(_distance(rule.noise, kth, terms), _FLOORS * floor_above(kth, terms))
                share = how.tied + caution * max(_CAUTIOUS_TIED - how.tied, 0.0)
                tied = _tied_buckets(probes.gaps[query], widest, share, rule.care)
                caution = max(caution, np.float64(is_blurred(tenth, terms)))
        count = max(count * _thinness(rule, probes, query), tied)
        wanted[query], cautions[query] = max(wanted[query], int(min(count + 0.5, rule.most))), caution


@kernel
def find_difficulties(
    noise: Noise, probes: Probes, found: Candidates, ranks: np.ndarray, distances: np.ndarray, out: np.ndarray
) -> None:
    """Each from the distance of the query's best row of that rank, or infinity if it has too few."""
    for query in range(len(out)):
        distances[query] = _distance(noise, ranked_score(found, query, item(ranks, query)), found.margins[query])
        out[query] = _difficulty(item(distances, query), probes, query)


@kernel
def count_tied(gaps: np.ndarray, distances: np.ndarray, share: float, care: float, out: np.ndarray) -> None:
    for query in range(len(out)):
        out[query] = _tied_buckets(gaps[query], item(distances, query), share, care)


@inline
def _distance(noise: Noise, score: np.float32, terms: np.ndarray) -> float:
    offset = np.float64(item(terms, OFFSET))
    return max(score + offset, 0.0 if noise.euclidean else _LEAST_SHORTFALL * offset)


@inline
def _difficulty(distance: float, probes: Probes, query: int) -> float:
    return np.log(max(distance / max(probes.contrasts[query], _TINY), _EASIEST))


@inline
def _tied_buckets(gaps: np.ndarray, distance: float, share: float, care: float) -> float:
    """None if the distance is unknown. The more groups have a tied bucket, the more of them have several."""
    widest = np.float32(share * min(care**1.5, care**0.3) * distance)
    low, high = 0, len(gaps) if widest < np.inf else 0
    while low < high:
        middle, groups = (low + high + 1) >> 1, 0
        for at in range(0, len(gaps), LANES):
            groups += count_bits(bits(load(gaps, at) <= widest * _TIED_SHARES[middle]))
        low, high = (middle, high) if groups >= middle else (low, middle - 1)
    return _BUCKETS_IN_GROUPS[low]


@inline
def _thinness(rule: Rule, probes: Probes, query: int) -> float:
    density = np.float64(probes.densities[query])
    return max(density, 1e-9) ** -rule.density_power if density < 1 else 1.0
