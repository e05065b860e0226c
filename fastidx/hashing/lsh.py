"""The hash tables of an index: each row's buckets, and the order in which a query visits buckets."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastidx import costs
from fastidx._util.state import State, section
from fastidx._util.threads import spans
from fastidx.arrays import BUCKET_BITS, Probes, Sketches
from fastidx.errors import CorruptIndexError
from fastidx.hashing.bucket_means import BucketMeans
from fastidx.hashing.defaults import for_collection
from fastidx.hashing.family import Family, as_family
from fastidx.hashing.functions import HashFunctions, stored_array
from fastidx.ivf.kmeans import KMeansPartitioner
from fastidx.ivf.partitioner import Prober, Training
from fastidx.kernels.cpu.lsh.hash_rules import combine_codes
from fastidx.kernels.cpu.lsh.probe_order import Frontier, list_probes
from fastidx.kernels.cpu.search.score import Queries
from fastidx.projections.options import Shape, as_shape
from fastidx.quantizers.preprocessor import Preprocessor
from fastidx.quantizers.quantizer import PcaQuantizer
from fastidx.vectors.base import Structured, Vectors

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DevicePartitioner

_SAMPLE_VALUES = 1 << 22
_PREPARED_TILE_BYTES = 1 << 20
_MOST_PROBES = 1 << 14  # past this, a full scan is cheaper [families]
_SPAN_VALUES = 1 << 18  # projections and alternatives stay in the second-level cache


class LshPartitioner:
    """Buckets by the random hash functions of a family, applied to whole preprocessed rows."""

    buckets: int | None = None
    spills, reads_rows = False, True
    probe_cost, most_listed = costs.HASH_PROBE, 256
    scan_penalty = 8.0  # whoever names a hash family wants its tables used, even where a full scan is a little quicker

    def __init__(self, tables: HashTables, preprocessor: Preprocessor, means: BucketMeans | None = None) -> None:
        """Without `means`, a query probes the buckets whose codes differ least from its own."""
        self.tables, self._preprocessor, self._means = tables, preprocessor, means
        self.family, self.most_probes = tables.family, tables.most_probes
        if means is not None:
            self.probe_cost, self.most_listed = KMeansPartitioner.probe_cost, KMeansPartitioner.most_listed
            self.most_probes = max(len(means.labels), tables.functions.tables + 1)

    @classmethod
    def train(cls, training: Training) -> Self:
        rows, preprocessor = training.sample, training.quantizer.preprocessor
        sample = preprocessor.prepared(rows.take(min(4096, max(64, _SAMPLE_VALUES // training.row_values))))
        tables = HashTables.fit(training.family, training.shape, sample, rows.rows, training.seed, preprocessor.gain)
        return cls(tables, preprocessor)

    def assign(self, rows: Vectors, sketches: Sketches) -> np.ndarray:
        return self._on_prepared(self.tables.labels, rows)

    def prober(self, density: float, densities_of: Callable[[np.ndarray], np.ndarray] | None) -> Prober:
        if self._means is None:
            return functools.partial(self._probes, density)
        own_labels = functools.partial(self._on_prepared, self.tables.labels)
        return self._means.prober(self._preprocessor.metric, own_labels, densities_of)

    def _probes(
        self, density: float, rows: Vectors, sketches: Sketches, queries: Queries, counts: np.ndarray, ordered: int
    ) -> Probes:
        """Hash tables have no centroids to contrast, so the query's length stands for the scale of their costs."""
        probes, sizes = Probes.empty(counts), np.ceil(np.log2(counts))
        probes.contrasts[:], probes.densities[:] = np.sqrt(sketches.norms), density
        for size in np.unique(sizes):  # lists of about one length are made together
            chosen = sizes == size
            count = int(counts[chosen].max())
            labels = self._on_prepared(
                functools.partial(self.tables.probes, count=count), rows if chosen.all() else rows[chosen]
            )
            probes.labels[chosen.repeat(counts)] = labels[np.arange(count) < counts[chosen, None]]
        return probes

    def _on_prepared(self, function: Callable[[Vectors], np.ndarray], rows: Vectors) -> np.ndarray:
        tile = 1024 if not isinstance(rows, np.ndarray) else max(1, _PREPARED_TILE_BYTES // (64 * rows.shape[1])) * 16
        return np.concatenate([function(self._preprocessor.prepared(rows[span])) for span in spans(len(rows), tile)])

    def on_device(self) -> DevicePartitioner:
        from fastidx.gpu.encoding import DeviceHashTables

        return DeviceHashTables(self.tables.functions.on_device(), self.tables.multipliers)

    def state(self) -> State:
        return self.tables.state()

    @classmethod
    def restore(cls, state: State, quantizer: PcaQuantizer) -> Self:
        means = BucketMeans.from_state(section("means", state)) if "means.keys" in state else None
        return cls(HashTables.from_state(state), quantizer.preprocessor, means)


class HashTables:
    """A label is `table << 48 | bucket`, and a bucket is Σ code · multiplier mod 2^48.

    Because a bucket is additive in its codes, one search for the cheapest changes serves every rule. All methods take
    prepared rows, run on the calling thread and may be called from several threads at once.

    multipliers: (tables, hashes) int64.
    centre: (functions.outputs,) float32, subtracted before the rule; None where rows arrive centred.
    """

    def __init__(self, functions: HashFunctions, multipliers: np.ndarray, centre: np.ndarray | None) -> None:
        self.functions, self.multipliers, self.centre = functions, multipliers, centre
        self.family = functions.family
        per_table = (functions.rule.choices + 1) ** min(functions.hashes, _MOST_PROBES.bit_length())
        self.most_probes = min(functions.tables * per_table, _MOST_PROBES)

    @classmethod
    def fit(cls, family: Family | str, shape: Shape, sample: Vectors, rows: int, seed: int, unit: float) -> Self:
        """Tables for a collection of `rows` rows like the sample, which were multiplied by `unit` to prepare them."""
        shape = as_shape(shape)
        filled = for_collection(as_family(family), shape, sample, rows, seed, unit)
        functions = HashFunctions.draw(filled, shape, seed, unit)
        centre = _mean_values(functions, sample) if isinstance(sample, Structured) else None
        return cls(functions, _multipliers(functions, seed), centre)

    def labels(self, prepared: Vectors) -> np.ndarray:
        """(n, tables) int64."""
        out = np.empty((len(prepared), self.functions.tables), np.int64)
        for span in spans(len(prepared), _span_rows(self.functions)):
            combine_codes(self.functions.rule.codes(self._values(prepared[span])), self.multipliers, out[span])
        return out

    def probes(self, prepared: Vectors, count: int) -> np.ndarray:
        """(n, count) int64 labels: a row's own in table order, then the others by rising cost, then -1."""
        tables, hashes, rule = self.functions.tables, self.functions.hashes, self.functions.rule
        if count <= tables:
            return np.ascontiguousarray(self.labels(prepared)[:, :count])
        out = np.empty((len(prepared), count), np.int64)
        heap, parent_labels, last_changes = np.empty((3, 3 * count + 1), np.int64)
        frontier = Frontier(heap, np.empty(len(heap), np.float32), parent_labels, last_changes)
        for span in spans(len(prepared), _span_rows(self.functions)):
            values = self._values(prepared[span])
            labels = np.empty((len(values), tables), np.int64)
            combine_codes(rule.codes(values), self.multipliers, labels)
            reachable = np.ascontiguousarray(rule.alternatives(values)[..., :count])
            alternatives = reachable.reshape(len(values), tables, hashes, -1)
            order = np.ascontiguousarray(alternatives[..., 0].argsort(kind="stable"))
            list_probes(labels, alternatives, order, self.multipliers, frontier, out[span])
        return out

    def _values(self, prepared: Vectors) -> np.ndarray:
        values = self.functions.values(prepared)
        if self.centre is not None:
            values -= self.centre
        return values

    def state(self) -> dict[str, Any]:
        """A flat dict of arrays and JSON values."""
        centre = {} if self.centre is None else {"centre": self.centre}
        return {**self.functions.state(), "multipliers": self.multipliers, **centre}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The reverse of `state`. The arrays may be read-only."""
        try:
            functions = HashFunctions.from_state(state)
            multipliers = stored_array(state["multipliers"], (functions.tables, functions.hashes), np.int64)
            centre = stored_array(state["centre"], (functions.outputs,), np.float32) if "centre" in state else None
        except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise CorruptIndexError(f"the stored hash functions are damaged: {error}") from error
        return cls(functions, multipliers, centre)


def _span_rows(functions: HashFunctions) -> int:
    return max(1, _SPAN_VALUES // functions.outputs)


def _mean_values(functions: HashFunctions, sample: Structured) -> np.ndarray:
    total = np.zeros(functions.outputs)
    for span in spans(len(sample), _span_rows(functions)):
        total += np.nan_to_num(functions.values(sample[span]), posinf=0, neginf=0).sum(axis=0, dtype=np.float64)
    return (total / max(1, len(sample))).astype(np.float32)


def _multipliers(functions: HashFunctions, seed: int) -> np.ndarray:
    """The codes as digits where they fit in a bucket; else odd random numbers, which merge two with chance 2^-47."""
    radix, shape = functions.rule.radix, (functions.tables, functions.hashes)
    if radix is not None and radix**functions.hashes <= 1 << BUCKET_BITS:
        return np.tile(radix ** np.arange(functions.hashes), (functions.tables, 1))
    return np.random.default_rng([seed, 1]).integers(1 << BUCKET_BITS, size=shape) | 1
