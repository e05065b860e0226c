"""Hashes one segment's stored rows and writes its tables, sorting on disk if they do not fit the budget."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import one_ahead, spans
from fastidx.arrays import BUCKET_MASK, Sketches
from fastidx.hashing.encoder import Encoded, Encoder
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.store.files import writing
from fastidx.store.manifest import FileEntry
from fastidx.store.slabs import Slab, write_slabs
from fastidx.store.snapshot import Snapshot
from fastidx.writing.backends import Backend
from fastidx.writing.job import Job
from fastidx.writing.reading import ConsecutiveRows

_RUNS_PER_SLAB = 8  # from each sorted chunk; about one bucket in this many ends up split between two slabs


def write_inverted_lists(
    snapshot: Snapshot, number: int, encoder: Encoder, encode: Backend, stem: Path, job: Job, advance: Advance
) -> dict[str, FileEntry]:
    """Write the tables of the snapshot's segment `number`."""
    base, rows = int(snapshot.bases[number]), snapshot.segments[number].rows
    shape = encoder.quantizer.width, encoder.table_count
    slab_rows, chunks = job.slab_rows(*shape), spans(rows, job.sort_rows(*shape))

    def hashed(chunk: slice) -> Encoded:
        encoded = encode(ConsecutiveRows(snapshot, range(base + chunk.start, base + chunk.stop), job), advance)
        if not encoder.preprocessor.metric.euclidean:
            encoded.sketches.norms.fill(0)  # a row's length is no part of its score
        return encoded

    if len(chunks) > 1:
        return write_slabs(stem, _merged(map(hashed, chunks), max(1, slab_rows // len(chunks)), slab_rows, stem))
    whole = hashed(chunks[0])
    parts = np.array_split(_order(whole.keys[:, 0]), -(-rows // slab_rows))
    return write_slabs(stem, one_ahead((_slab(whole, part, part) for part in parts), job.threads))


def _order(keys: np.ndarray) -> np.ndarray:
    """A stable sort of one table's keys: by radix where the buckets are few."""
    buckets = keys & BUCKET_MASK
    return np.argsort(buckets.astype(np.min_scalar_type(buckets.max())), kind="stable")


def _slab(encoded: Encoded, order: np.ndarray, positions: np.ndarray) -> Slab:
    """The rows at `order`, which sorts them by their first key."""
    keys = encoded.keys[order]
    members = [_order(keys[:, table]) for table in range(1, keys.shape[1])]
    entries = np.concatenate([keys[:, 0], *(keys[slots, table + 1] for table, slots in enumerate(members))])
    bounds = np.concatenate([[0], np.flatnonzero(entries[1:] != entries[:-1]) + 1, [len(entries)]])
    slots = np.concatenate([order[:0], *members]).astype(np.uint32)
    return Slab(len(order), to_blocks(encoded.sketches, order, positions), entries[bounds[:-1]], bounds, slots)


def _merged(chunks: Iterable[Encoded], chunk_share: int, slab_rows: int, stem: Path) -> Iterator[Slab]:
    """Spill the chunks as short sorted runs, then make each slab of the runs that start with the next keys.

    Any division of the rows into slabs is valid, so the merge need not be exact.
    """
    runs: list[tuple[int, int, int]] = []  # (first key, first record, records)
    with writing(stem.parent), tempfile.TemporaryFile(dir=stem.parent) as scratch:
        done = 0
        for chunk in chunks:
            fields = {"keys": chunk.keys, **chunk.sketches._asdict()}
            record = np.dtype([("position", np.uint32), *((name, f.dtype, f.shape[1:]) for name, f in fields.items())])
            order = _order(chunk.keys[:, 0])
            for span in spans(len(order), chunk_share // _RUNS_PER_SLAB):
                run = np.empty(span.stop - span.start, record)
                run["position"] = order[span] + done
                for name in fields:
                    run[name] = fields[name][order[span]]
                scratch.write(run.tobytes())
                runs.append((int(run["keys"][0, 0]), done + span.start, len(run)))
            done += len(order)
            del chunk, fields, order  # before the next chunk is made
        runs.sort()
        for group in spans(len(runs), slab_rows // max(size for _, _, size in runs)):
            data = bytearray()
            for _, first, size in sorted(runs[group], key=lambda run: run[1]):
                scratch.seek(first * record.itemsize)
                data += scratch.read(size * record.itemsize)
            rows = np.frombuffer(data, record)
            order = _order(rows["keys"][:, 0])
            sketches = Sketches(*(np.ascontiguousarray(rows[name]) for name in Sketches._fields))
            yield _slab(Encoded(rows["keys"], sketches), order, rows["position"][order])
