"""Sets each query's effort from what its first few buckets hold.

A query's *difficulty* is log(d / contrast). Here d is the squared distance to its tenth best row so far, and the
contrast is how far its best buckets stand out. Neighbours that are far away, or buckets that look alike, need more
probes. A query that looks harder than most stored rows is often harder still than a stored row that looks the same,
so its effort is raised further: the *caution* rises from 0 to 1 over the hardest stored rows.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Candidates, Probes, Sketches
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item
from fastidx.kernels.cpu.search.selection import INFINITY, ranked_score, tighten

DIFFICULTY_RANK = 10  # a lower one is noisier, and a higher one needs a longer first round [recall]
CAUTIOUS_PROBES, CAUTIOUS_MARGIN = 4.5, 1.5  # at a caution of 1: the recall of unlike queries against speed [recall]
_TINY = 1e-30
_EASIEST = 1e-3  # copies of a query are at no distance at all
_LEAST_SHORTFALL = 0.02  # of a product from the greatest that it can be: a row may be longer than any that was sampled


class Noise(NamedTuple):
    """What the error of a score is made of."""

    residual: float  # 1 / the number of directions that a sketch leaves out
    reduction: float  # the relative variance that a random map to fewer dimensions adds
    euclidean: bool


class Adaptation(NamedTuple):
    """How an index's effort follows the difficulty. A slope of 0 turns that off."""

    slope: float = 0.0  # of the logarithm of the probes
    usual: float = 0.0  # the median difficulty of the stored rows
    caution_start: float = 0.0
    caution_stop: float = 1.0
    hardest: float = 0.0  # no query is taken to be harder, even if its first buckets hold too few rows to tell
    longest: float = 0.0  # of a preprocessed row, for metrics that rank by product


class Rule(NamedTuple):
    """A query visits `probes` · exp(slope · (difficulty − usual)) · CAUTIOUS_PROBES^caution / density^power buckets."""

    first_probes: float
    probes: float
    listed: int  # how many buckets are ranked before the first round
    ordered: int  # how many of those must be in order
    most: int  # a query that wants this many compares itself with every row instead
    density_power: float
    margin: float  # in units of a score's noise, or infinity for none
    adaptation: Adaptation
    noise: Noise


@kernel
def begin(rule: Rule, sketches: Sketches, found: Candidates) -> None:
    """Give each query the widest margin that it may come to need."""
    for query in range(len(found.counts)):
        set_margin(rule.margin, rule.noise, rule.adaptation.longest, sketches, query, found)


@inline
def set_margin(margin: float, noise: Noise, longest: float, sketches: Sketches, query: int, found: Candidates) -> None:
    weight = (margin * CAUTIOUS_MARGIN) ** 2
    norm, step = np.float64(sketches.norms[query]), np.float64(sketches.scales[query]) ** 2
    variance = noise.residual * np.float64(sketches.residuals[query]) ** 2 + step / 6
    if noise.euclidean:
        offset, constant, linear, quadratic = norm, variance * step, variance, noise.reduction
    else:  # the distance from the greatest product that a row can have
        offset, linear, quadratic = 2 * np.sqrt(norm) * longest, np.float64(0), 0.0
        constant = variance + noise.reduction * norm
    margins = found.margins[query]
    margins[0], margins[1] = offset, weight * constant if weight < np.inf else INFINITY
    margins[2], margins[3] = min(weight * linear, 3e38), weight * quadratic


@inline
def narrow_margin(found: Candidates, query: int, caution: float) -> None:
    narrowing = np.exp(np.log(CAUTIOUS_MARGIN) * (2 * caution - 2))
    for term in range(1, 4):
        found.margins[query, term] *= narrowing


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
        count, caution = rule.probes, 0.0
        if how.slope:
            difficulty = min(_difficulty(rule.noise, probes, found, query, DIFFICULTY_RANK), how.hardest)
            caution = min(max((difficulty - how.caution_start) / (how.caution_stop - how.caution_start), 0.0), 1.0)
            count *= np.exp(how.slope * (difficulty - how.usual) + np.log(CAUTIOUS_PROBES) * caution)
            narrow_margin(found, query, caution)
            tighten(found, query, k, np.bool_(False))
        wanted[query] = max(wanted[query], int(min(count * _thinness(rule, probes, query) + 0.5, rule.most)))
        cautions[query] = caution


@kernel
def find_difficulties(noise: Noise, probes: Probes, found: Candidates, ranks: np.ndarray, out: np.ndarray) -> None:
    """Each from the query's best row of that rank, or infinity if it has too few."""
    for query in range(len(out)):
        out[query] = _difficulty(noise, probes, found, query, item(ranks, query))


@inline
def _difficulty(noise: Noise, probes: Probes, found: Candidates, query: int, rank: int) -> float:
    offset = np.float64(found.margins[query, 0])
    distance = max(ranked_score(found, query, rank) + offset, 0.0 if noise.euclidean else _LEAST_SHORTFALL * offset)
    return np.log(max(distance / max(probes.contrasts[query], _TINY), _EASIEST))


@inline
def _thinness(rule: Rule, probes: Probes, query: int) -> float:
    density = np.float64(probes.densities[query])
    return max(density, 1e-9) ** -rule.density_power if density < 1 else 1.0
