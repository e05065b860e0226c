"""How far past its k-th best score a query must look for the rows to measure.

The *margin* is a calibrated multiple of a score's usual noise. A calibration knows only the rows that it sampled, so
there is a *floor* too, which follows from the query alone: from what rounding and its residual can hide. A query is
*blurred* if its floor is much of its distance, as inside a tight clump. It is *foreign* if far more of it lies outside
the sketch than of the usual rows. Nothing is then known of its scores, and it is answered exactly.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Sketches
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item

# With d the k-th score plus the OFFSET, the margin is √(CONSTANT + LINEAR · d + QUADRATIC · d²), or none if CONSTANT is
# infinite. The floor lies min(HIDDEN − d, MOST_BLIND) or SWING above that score, and then √(ROUNDING · d) more.
OFFSET, CONSTANT, LINEAR, QUADRATIC, HIDDEN, MOST_BLIND, SWING, ROUNDING, MARGIN_TERMS = range(9)
CAUTIOUS_MARGIN = 1.5  # at a caution of 1: the recall of unlike queries against speed [recall]
WIDEST_SWING = 0.5  # of the cosine between residuals: three standard deviations, where they span 36 directions
_ROUNDING_ERRORS = 3  # standard deviations
BLURRED = 1 / 3  # of the distance: a lower one sends more ordinary queries from the graph to the buckets [graph]
_LARGEST = np.finfo(np.float32).max


class Noise(NamedTuple):
    """What the error of a score is made of."""

    residual: float  # 1 / the number of directions that a sketch leaves out
    reduction: float  # the relative variance that a random map to fewer dimensions adds
    euclidean: bool
    residual_cosine: float
    rounded: int  # how many values of a sketch are; none, for packed bits
    longest: float = 0.0  # of a preprocessed row, for metrics that rank by product
    swing: float = 0.0  # how far the true cosine is allowed to exceed the residual cosine
    blind_swing: float = WIDEST_SWING  # the same, for rows that differ from the query by little but their residuals
    foreign: float = 1.0  # the share of a query's squared length that is too much to lie outside its sketch

    def for_k(self, k: int) -> "Noise":
        """The swing is set for ten hits. Of more, a smaller share lies so near the k-th that it could be missed."""
        return self._replace(swing=self.swing * min(1.0, 10 / k) ** 0.5)


def margin_terms(sketches: Sketches, noise: Noise, margin: float, care: float) -> np.ndarray:
    """(queries, MARGIN_TERMS), at a caution of 0."""
    terms = np.empty((len(sketches.norms), MARGIN_TERMS), np.float32)
    set_margins(margin / CAUTIOUS_MARGIN, care, noise, sketches, terms)
    return terms


@kernel
def set_margins(margin: float, care: float, noise: Noise, sketches: Sketches, out: np.ndarray) -> None:
    for query in range(len(out)):
        set_margin(margin, care, noise, sketches, query, out[query])


@inline
def set_margin(margin: float, care: float, noise: Noise, sketches: Sketches, query: int, terms: np.ndarray) -> None:
    """The widest margin that the query may come to need. The floor grows with the `care`, and there is none at 0."""
    weight, care = (margin * CAUTIOUS_MARGIN) ** 2, max(care, 1.0) if care else 0.0
    norm, step = np.float64(item(sketches.norms, query)), np.float64(item(sketches.scales, query)) ** 2
    residual = np.float64(item(sketches.residuals, query)) ** 2
    variance, rounding = noise.residual * residual + step / 6, step / 6 if noise.rounded else 0.0
    outside = min(residual / max(norm, 1e-30), 1.0)
    if noise.euclidean:
        offset, constant, linear, quadratic = norm, variance * step, variance, noise.reduction
        bias, product = np.float64(0), 2 * residual
        # A row that differs from the query only in its residual scores the hidden part, and must not be ruled out.
        blind, hidden = product * min(care * noise.blind_swing, WIDEST_SWING), product * (1 - noise.residual_cosine)
        # Near-copies have capped scores, which can put the k-th far below that. Where residuals are noise, few do.
        most_blind = blind + hidden * (noise.blind_swing / WIDEST_SWING) ** 2
        hidden, most_blind = hidden + 3 * rounding * noise.rounded, most_blind + 2 * rounding * noise.rounded
    else:  # the distance from the greatest product that a row can have
        offset, linear, quadratic = 2 * np.sqrt(norm) * noise.longest, np.float64(0), 0.0
        constant, blind, hidden, most_blind = variance + noise.reduction * norm, linear, linear, linear
        bias, product, rounding = 2 * _ROUNDING_ERRORS * np.sqrt(rounding) * noise.longest, offset * outside, 0.0
    terms[OFFSET], terms[CONSTANT] = offset, weight * constant if weight < np.inf else np.inf
    terms[LINEAR], terms[QUADRATIC] = min(weight * linear, _LARGEST), weight * quadratic
    terms[HIDDEN], terms[MOST_BLIND] = hidden + blind, most_blind if care else 0
    swing = max(noise.swing, outside**2)  # the more lies outside, the more of it is a topic, and not noise
    terms[SWING] = np.inf if care and outside > noise.foreign else care * (product * swing + bias)
    terms[ROUNDING] = (2 * _ROUNDING_ERRORS * care) ** 2 * rounding


@inline
def narrow_margin(terms: np.ndarray, caution: float) -> None:
    narrowing = np.exp(np.log(CAUTIOUS_MARGIN) * (2 * caution - 2))
    for term in range(CONSTANT, QUADRATIC + 1):
        terms[term] *= narrowing


@inline
def with_margin(ranked: np.float32, terms: np.ndarray) -> np.float32:
    """The limit for a k-th score. It never falls as that score rises, so an early limit loses no row."""
    return np.float32(min(ranked + max(_margin(ranked, terms), floor_above(ranked, terms)), _LARGEST))


@inline
def is_blurred(ranked: np.float32, terms: np.ndarray) -> bool:
    return floor_above(ranked, terms) > BLURRED * (ranked + item(terms, OFFSET))


def are_foreign(terms: np.ndarray) -> np.ndarray:
    return (terms[:, SWING] == np.inf) & (terms[:, OFFSET] < np.inf)


def floors_above(ranked: np.ndarray, terms: np.ndarray) -> np.ndarray:
    find_margins(ranked, terms, np.empty(len(ranked)), floors := np.empty(len(ranked)))
    return floors


@kernel
def find_margins(ranked: np.ndarray, terms: np.ndarray, margins: np.ndarray, floors: np.ndarray) -> None:
    """How far each query's margin and floor lie above its score in `ranked`."""
    for query in range(len(ranked)):
        margins[query], floors[query] = _margin(ranked[query], terms[query]), floor_above(ranked[query], terms[query])


@inline
def _margin(ranked: np.float32, terms: np.ndarray) -> np.float32:
    distance = max(ranked + item(terms, OFFSET), np.float32(0))
    return np.sqrt(item(terms, CONSTANT) + distance * (item(terms, LINEAR) + distance * item(terms, QUADRATIC)))


@inline
def floor_above(ranked: np.float32, terms: np.ndarray) -> np.float32:
    distance = max(ranked + item(terms, OFFSET), np.float32(0))
    unseen = min(item(terms, HIDDEN) - distance, item(terms, MOST_BLIND))
    return max(unseen, item(terms, SWING)) + np.sqrt(item(terms, ROUNDING) * distance)
