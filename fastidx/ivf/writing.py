"""Hashes one segment's stored rows and writes its slabs, sorting on disk if they do not fit the budget."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import one_ahead, spans
from fastidx.arrays import BUCKET_BITS, BUCKET_MASK, Blocks, Sketches
from fastidx.errors import writing
from fastidx.ivf.backends import backend
from fastidx.ivf.model import BucketModel, Encoded
from fastidx.ivf.slabs import Slab, write_slabs
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.store.manifest import FileEntry
from fastidx.views.reader import ViewReader
from fastidx.views.samples import ConsecutiveRows

_RUNS_PER_SLAB = 8  # from each sorted chunk; about one bucket in this many ends up split between two slabs


def write_buckets(reader: ViewReader, number: int, stem: Path, advance: Advance) -> dict[str, FileEntry]:
    snapshot, model, context = reader.view.snapshot, BucketModel.of(reader.view), reader.context
    rows, encode = snapshot.segments[number].rows, snapshot.remembered(backend, lambda: backend(model, context))
    shape, spills = (model.width, model.label_count), model.partitioner.spills
    slab_rows, chunks = context.slab_rows(*shape), spans(rows, context.sort_rows(*shape))

    def hashed(chunk: slice) -> Encoded:
        encoded = encode(ConsecutiveRows(reader, number, chunk), advance)
        if not model.preprocessor.metric.euclidean:
            encoded.sketches.norms.fill(0)  # a row's length is no part of its score
        return encoded

    if len(chunks) > 1:
        return write_slabs(
            stem, _merged(map(hashed, chunks), spills, max(1, slab_rows // len(chunks)), slab_rows, stem)
        )
    whole = hashed(chunks[0])
    labels, order = _slots(whole.labels, spills)
    parts = np.array_split(order, -(-len(order) // slab_rows))
    slabs = (_slab(labels[part], to_blocks(whole.sketches, part >> spills, part >> spills), spills) for part in parts)
    return write_slabs(stem, one_ahead(slabs, context.threads))


def _slots(labels: np.ndarray, spills: bool) -> tuple[np.ndarray, np.ndarray]:
    """(the labels of each slot, the order that sorts them).

    A row that spills gets two slots. Their labels get a last bit, which is set for the second so that it sorts later.
    """
    if spills:
        labels = ((labels & BUCKET_MASK) << 1 | labels >> BUCKET_BITS).reshape(-1, 1)
    return labels, _order(labels[:, 0])


def _order(labels: np.ndarray) -> np.ndarray:
    """A stable sort of one table's labels: by radix where the buckets are few."""
    buckets = labels & BUCKET_MASK
    return np.argsort(buckets.astype(np.min_scalar_type(buckets.max())), kind="stable")


def _slab(labels: np.ndarray, blocks: Blocks, spills: bool) -> Slab:
    """From slots in the order of their first label."""
    members = [_order(labels[:, table]) for table in range(1, labels.shape[1])]
    entries = np.concatenate(
        [labels[:, 0] >> spills, *(labels[slots, table + 1] for table, slots in enumerate(members))]
    )
    bounds = np.concatenate([[0], np.flatnonzero(entries[1:] != entries[:-1]) + 1, [len(entries)]])
    slots = np.concatenate([bounds[:0], *members]).astype(np.uint32)
    spilled = np.add.reduceat(labels[:, 0] & 1, bounds[:-1]) if spills else bounds[:0]
    return Slab(len(labels), blocks, entries[bounds[:-1]], bounds, slots, spilled)


def _merged(chunks: Iterable[Encoded], spills: bool, rows_per_chunk: int, slab_rows: int, stem: Path) -> Iterator[Slab]:
    """Write the chunks out as short sorted runs, then make each slab of the runs that start with the next labels.

    Any division of the slots into slabs is valid, so the merge need not be exact.
    """
    runs: list[tuple[int, int, int]] = []  # (first label, first record, records)
    with writing(stem.parent), tempfile.TemporaryFile(dir=stem.parent) as scratch:
        done = 0
        for chunk in chunks:
            (labels, order), fields = _slots(chunk.labels, spills), chunk.sketches._asdict()
            layout = ((name, field.dtype, field.shape[1:]) for name, field in (fields | {"keys": labels}).items())
            record = np.dtype([("position", np.uint32), *layout])
            for span in spans(len(order), rows_per_chunk // _RUNS_PER_SLAB):
                run, rows = np.empty(span.stop - span.start, record), order[span] >> spills
                run["position"], run["keys"] = rows + (done >> spills), labels[order[span]]
                for name in fields:
                    run[name] = fields[name][rows]
                scratch.write(run.tobytes())
                runs.append((int(run["keys"][0, 0]), done + span.start, len(run)))
            done += len(order)
            del chunk, fields, labels, order  # before the next chunk is made
        runs.sort()
        for group in spans(len(runs), slab_rows // max(size for _, _, size in runs)):
            data = bytearray()
            for _, first, size in sorted(runs[group], key=lambda run: run[1]):
                scratch.seek(first * record.itemsize)
                data += scratch.read(size * record.itemsize)
            slots = np.frombuffer(data, record)
            order = _order(slots["keys"][:, 0])
            sketches = Sketches(*(np.ascontiguousarray(slots[name]) for name in Sketches._fields))
            yield _slab(slots["keys"][order], to_blocks(sketches, order, slots["position"][order]), spills)
