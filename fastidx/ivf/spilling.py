"""Decides from a sample whether each row is worth keeping in a second bucket."""

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import Sketches
from fastidx.ivf.partitioner import Training
from fastidx.kernels.cpu.encode.centroids import assign, centroid_rows
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.search.ranks import places_in
from fastidx.kernels.cpu.search.scan import directory_entry, new_candidates, scan_whole, settle
from fastidx.kernels.cpu.search.score import as_queries
from fastidx.kernels.cpu.search.tree import Ranking, list_buckets

_FEWEST_BUCKETS = 128  # with fewer, a query probes too few for a second bucket to help [peers]
_NEIGHBOURS, _PROBES = 3, 256  # a sample's few nearest are about as far as the collection's tenth [peers]
_RECALLS = np.linspace(0.88, 0.98, 6)
_LEAST_GAIN = 1.25  # in rows scanned; less does not pay for the longer build and the larger index [peers]
_MOST_GROWTH = 0.5  # what an index may add to the size of its vectors as float32
_ROW_BYTES, _ENTRY_BYTES = 16, 16  # of an id and its lookup; of an entry besides its codes


def gains_from_spilling(ranking: Ranking, sample: Sketches, trials: Sketches, training: Training) -> bool:
    quantizer = training.quantizer
    too_large = 2 * (training.scanned_width + _ENTRY_BYTES) + _ROW_BYTES > _MOST_GROWTH * 4 * training.row_values
    if too_large or len(ranking.labels) < _FEWEST_BUCKETS:
        return False
    trials, euclidean = trials.pick(np.arange(0, len(trials.codes), 3)), quantizer.preprocessor.metric.euclidean
    numbers, spill_rows = np.arange(len(sample.codes)), centroid_rows(ranking.tree)
    blocks = to_blocks(sample if euclidean else sample._replace(norms=np.zeros_like(sample.norms)), numbers, numbers)
    directory = np.array([directory_entry(blocks, numbers, numbers, 0)])

    def probes_needed(span: slice) -> np.ndarray:
        """(neighbours, 2): to reach each in its first bucket, and in its second."""
        queries = as_queries(trials.pick(span), quantizer.residual_cosine)
        count = len(queries.words)
        found = new_candidates(count, _NEIGHBOURS, _NEIGHBOURS)
        scan_whole(directory, np.array([0, len(numbers)]), np.arange(count), queries, found)
        settle(found, _NEIGHBOURS)
        leaves = assign(ranking.tree, 0, sample.pick(found.positions[:, :_NEIGHBOURS].reshape(-1)), spill_rows)
        listed = list_buckets(ranking, queries, np.full(count, _PROBES), _PROBES).labels.reshape(count, -1)
        return np.minimum(places_in(listed, leaves.reshape(count, -1)), 2 * _PROBES).reshape(-1, 2) + 1

    needed = np.concatenate(map_spans(probes_needed, len(trials.codes), 128, training.threads))
    alone, spilled = np.quantile(needed[:, 0], _RECALLS), np.quantile(needed.min(axis=1), _RECALLS)
    return bool(np.exp(np.log(alone / (2 * spilled)).mean()) > _LEAST_GAIN)
