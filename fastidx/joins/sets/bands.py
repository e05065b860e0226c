"""How many MinHash bands a join needs, and of how many bins.

Sets of similarity s agree in a band of r bins with a chance of s^r. So the recall at the radius sets the bands
for each r. Wider bands take more hashing and meet fewer distant sets, and a sample tells which costs least.
"""

import math
from typing import NamedTuple

import numpy as np

from fastidx import costs
from fastidx.joins.sets.stored import StoredSets
from fastidx.kernels.cpu.join.chains import MARK_STEP
from fastidx.kernels.cpu.join.minhash import Hashes, Work, sketch_sets
from fastidx.kernels.cpu.runtime.memory import round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.store import scratch

_WIDTHS, _MOST_BINS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16), 1024
# Bins. The many tell a pair that is a tenth too far, and pay only where a set meets more others than that [text].
_FEW_MARKS, _MANY_MARKS = 128, 512
_LOST_BY_MARKS = 0.1  # of the pairs that the recall allows to be missed
_FEWEST_SAMPLED, _SAMPLED_BINS = 1024, 256


class Bands(NamedTuple):
    """The shape of a join's sketches, and the nanoseconds that it is foreseen to take."""

    number: int
    width: int
    radius: float
    recall: float
    seed: int
    cost: float = 0.0
    marks: int = _FEW_MARKS

    @property
    def method(self) -> str:
        return f"joined in {self.number} MinHash band{'s' * (self.number > 1)} of {self.width}"

    @property
    def row_bytes(self) -> int:
        return 4 * self.number + self.marks

    @property
    def fewest_marks(self) -> int:
        """By the binomial law, a pair at the radius seldom shares fewer."""
        shared, others = 1 - self.radius, self.radius
        chances = [math.comb(self.marks, n) * shared**n * others ** (self.marks - n) for n in range(self.marks + 1)]
        return int(np.cumsum(chances).searchsorted(_LOST_BY_MARKS * (1 - self.recall), "right"))

    def sketch(self, stored: StoredSets, on_disk: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """(labels, marks), as `sketch_sets` makes them."""
        random, bins = (
            np.random.default_rng([self.seed, 7]),
            max(self.marks, round_up(self.number * self.width, MARK_STEP)),
        )
        multipliers = random.integers(0, 1 << 32, bins, np.uint32) | np.uint32(1)
        hashes = Hashes(random.integers(0, 1 << 63, dtype=np.uint64), multipliers, self.number, self.width)
        labels = scratch.temporary((self.number, stored.rows), np.uint32, on_disk)
        marks = scratch.temporary((stored.rows, self.marks), np.uint8, on_disk)

        def fill(span: slice) -> None:
            sets, lanes = stored.sets.pick(span), np.empty(LANES, np.uint32)
            values = np.empty(sets.sizes.max(), np.uint32)
            work = Work(np.empty(bins + LANES, np.uint32), np.zeros(bins + LANES, np.int32), values, lanes)
            sketch_sets(sets, stored.groups[span], hashes, work, span.start, labels, marks)
            scratch.release(labels, marks)

        stored.map(fill)
        return labels, marks


def bands_for(stored: StoredSets, radius: float, recall: float) -> Bands | None:
    """The cheapest, or None where no number of bands is enough."""
    if recall == 1 or radius >= 1 or stored.rows < 2:
        return None
    seed, rows = stored.searchers[0].view.snapshot.manifest.seed, stored.rows
    numbers = np.random.default_rng([seed, 6]).choice(
        rows, min(rows, max(_FEWEST_SAMPLED, 4 * math.isqrt(rows))), False
    )
    sample = stored.pick(np.sort(numbers))
    bins = Bands(_SAMPLED_BINS, 1, radius, recall, seed + 1).sketch(sample)[0]
    # Near-copies meet under any bands, and that is no waste.
    copies, offers = _meetings(bins, 2 * _WIDTHS[-1]), []
    for width in _WIDTHS:
        chance = min((1 - radius) ** width, 1 - 1e-12)
        number = math.ceil(math.log((1 - _LOST_BY_MARKS) * (1 - recall)) / math.log1p(-chance))
        if number * width <= _MOST_BINS:
            wasted = max(0.0, _meetings(bins, width) - copies) * (rows / sample.rows) ** 2
            cost = number * (rows * (costs.BAND_ENTRY + width * costs.MINHASH_BIN) + wasted * costs.CHAIN_LINK)
            cost += costs.MINHASH_MEMBER * float(stored.sets.sizes.sum())
            marks = _MANY_MARKS if number * wasted > rows * _MANY_MARKS else _FEW_MARKS
            offers.append(Bands(number, width, radius, recall, seed, cost, marks))
    return min(offers, key=lambda offer: offer.cost, default=None)


def _meetings(bins: np.ndarray, width: int) -> float:
    """The mean number of pairs that agree in a band."""
    labels = bins[: len(bins) // width * width].reshape(-1, width, bins.shape[1]).sum(axis=1, dtype=np.uint32)
    labels = np.sort(labels[: 2 * LANES], axis=1)
    places = np.arange(labels.shape[1])
    firsts = np.maximum.accumulate(np.where(labels != np.roll(labels, 1, axis=1), places, 0), axis=1)
    return float((places - firsts).sum()) / len(labels)
