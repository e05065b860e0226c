"""Works out the means of an index's hash buckets from its stored sketches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import Sketches
from fastidx.hashing.bucket_means import BucketMeans
from fastidx.kernels.cpu.encode.interleave import from_blocks, gather_blocks
from fastidx.search.recall.calibration import is_always_exact
from fastidx.views.samples import Sample
from fastidx.views.view import IndexView
from fastidx.writing.job import Job

_MOST_BUCKETS, _FEWEST_ROWS = 1 << 16, 3  # the second in the mean bucket; means of fewer are no cheaper than the rows
_ENTRIES_AT_ONCE, _TRIAL_ROWS = 1 << 12, 256


def bucket_means(view: IndexView, job: Job) -> BucketMeans | None:
    """None where they cannot help."""
    if is_always_exact(view) or view.encoder.partitioner.buckets is not None or view.encoder.packed_bytes:
        return None
    keys, most = np.empty(0, np.int64), min(_MOST_BUCKETS, view.rows * view.encoder.table_count // _FEWEST_ROWS)
    for slab, _, _ in view.slabs:
        if len(keys := np.union1d(keys, slab.keys)) > most:
            return None
    trials = view.encoder.quantizer.sketch(Sample(view, job).take(_TRIAL_ROWS))
    return BucketMeans.fit(keys, _members(view), trials, view.metric, view.snapshot.manifest.seed, job.threads)


def _members(view: IndexView) -> Iterator[tuple[np.ndarray, Sketches]]:
    for slab, _, segment in view.slabs:
        keys = slab.keys.repeat(np.diff(slab.bounds))
        for span in spans(len(keys), _ENTRIES_AT_ONCE):
            with segment.loaded(slab, slots := slab.slots(np.arange(span.start, span.stop))):
                blocks = gather_blocks(slab.blocks, slots)
            yield keys[span], from_blocks(blocks).pick(slice(span.stop - span.start))
        segment.release_tables()
