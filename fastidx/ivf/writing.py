"""Hashes one segment's stored rows and writes its tables, sorting on disk if they do not fit the budget."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_threads, one_ahead, spans
from fastidx.arrays import BUCKET_BITS, BUCKET_MASK, Blocks, Postings, Sketches
from fastidx.errors import writing
from fastidx.gpu.devices import goes_to_gpu
from fastidx.ivf.backends import Backend, backend
from fastidx.ivf.model import Encoded, Encoder
from fastidx.ivf.slabs import Slab, write_slabs
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.metrics import metric_named
from fastidx.sparse.file import write_postings
from fastidx.store.manifest import FileEntry
from fastidx.store.snapshot import Snapshot
from fastidx.views.samples import ConsecutiveRows
from fastidx.writing.job import Job

_RUNS_PER_SLAB = 8  # from each sorted chunk; about one bucket in this many ends up split between two slabs


class Inverter:
    """Writes the tables of any segment of the indexes that share a snapshot's model."""

    def __init__(self, snapshot: Snapshot, device: str, threads: int) -> None:
        self._hashing: tuple[Encoder, Backend] | None = None
        if snapshot.manifest.is_sketched:
            encoder = Encoder.from_state(snapshot.model_state)
            self._hashing = encoder, backend(device, encoder, threads)
        else:
            goes_to_gpu(device, dense=False)  # says that it does not

    def write(self, snapshot: Snapshot, number: int, stem: Path, job: Job, advance: Advance) -> dict[str, FileEntry]:
        files = {}
        if self._hashing is not None:
            files, advance = _write_buckets(snapshot, number, *self._hashing, stem, job, advance), lambda rows: None
        if snapshot.manifest.form == "sparse":
            files["postings"] = write_postings(stem, _postings(snapshot, number, job, advance))
        return files


def _postings(snapshot: Snapshot, number: int, job: Job, advance: Advance) -> Iterator[Postings]:
    from fastidx.sparse.inversion import invert, rows_at_once

    read = ConsecutiveRows(snapshot, range(*snapshot.bases[number : number + 2]), job)
    metric, most = (
        metric_named(snapshot.manifest.metric),
        rows_at_once(snapshot.vectors.row_values, job.memory // 2 // job.threads),
    )
    parts = spans(read.count, -(-read.count // -(-read.count // most)))
    for wave in spans(len(parts), job.threads):
        yield from map_threads(lambda rows: invert(read(rows), metric), parts[wave], job.threads)  # type: ignore[arg-type]
        advance(parts[wave][-1].stop - parts[wave][0].start)


def _write_buckets(
    snapshot: Snapshot, number: int, encoder: Encoder, encode: Backend, stem: Path, job: Job, advance: Advance
) -> dict[str, FileEntry]:
    base, rows = int(snapshot.bases[number]), snapshot.segments[number].rows
    shape, spills = (encoder.width, encoder.key_count), encoder.partitioner.spills
    slab_rows, chunks = job.slab_rows(*shape), spans(rows, job.sort_rows(*shape))

    def hashed(chunk: slice) -> Encoded:
        encoded = encode(ConsecutiveRows(snapshot, range(base + chunk.start, base + chunk.stop), job), advance)
        if not encoder.preprocessor.metric.euclidean:
            encoded.sketches.norms.fill(0)  # a row's length is no part of its score
        return encoded

    if len(chunks) > 1:
        return write_slabs(
            stem, _merged(map(hashed, chunks), spills, max(1, slab_rows // len(chunks)), slab_rows, stem)
        )
    whole = hashed(chunks[0])
    keys, order = _slots(whole.keys, spills)
    parts = np.array_split(order, -(-len(order) // slab_rows))
    slabs = (_slab(keys[part], to_blocks(whole.sketches, part >> spills, part >> spills), spills) for part in parts)
    return write_slabs(stem, one_ahead(slabs, job.threads))


def _slots(keys: np.ndarray, spills: bool) -> tuple[np.ndarray, np.ndarray]:
    """(the keys of each slot, the order that sorts them).

    A row that spills gets two slots. Their keys get a last bit, which is set for the second so that it sorts later.
    """
    if spills:
        keys = ((keys & BUCKET_MASK) << 1 | keys >> BUCKET_BITS).reshape(-1, 1)
    return keys, _order(keys[:, 0])


def _order(keys: np.ndarray) -> np.ndarray:
    """A stable sort of one table's keys: by radix where the buckets are few."""
    buckets = keys & BUCKET_MASK
    return np.argsort(buckets.astype(np.min_scalar_type(buckets.max())), kind="stable")


def _slab(keys: np.ndarray, blocks: Blocks, spills: bool) -> Slab:
    """From slots in the order of their first key."""
    members = [_order(keys[:, table]) for table in range(1, keys.shape[1])]
    entries = np.concatenate([keys[:, 0] >> spills, *(keys[slots, table + 1] for table, slots in enumerate(members))])
    bounds = np.concatenate([[0], np.flatnonzero(entries[1:] != entries[:-1]) + 1, [len(entries)]])
    slots = np.concatenate([bounds[:0], *members]).astype(np.uint32)
    spilled = np.add.reduceat(keys[:, 0] & 1, bounds[:-1]) if spills else bounds[:0]
    return Slab(len(keys), blocks, entries[bounds[:-1]], bounds, slots, spilled)


def _merged(chunks: Iterable[Encoded], spills: bool, chunk_share: int, slab_rows: int, stem: Path) -> Iterator[Slab]:
    """Write the chunks out as short sorted runs, then make each slab of the runs that start with the next keys.

    Any division of the slots into slabs is valid, so the merge need not be exact.
    """
    runs: list[tuple[int, int, int]] = []  # (first key, first record, records)
    with writing(stem.parent), tempfile.TemporaryFile(dir=stem.parent) as scratch:
        done = 0
        for chunk in chunks:
            (keys, order), fields = _slots(chunk.keys, spills), chunk.sketches._asdict()
            layout = ((name, field.dtype, field.shape[1:]) for name, field in (fields | {"keys": keys}).items())
            record = np.dtype([("position", np.uint32), *layout])
            for span in spans(len(order), chunk_share // _RUNS_PER_SLAB):
                run, rows = np.empty(span.stop - span.start, record), order[span] >> spills
                run["position"], run["keys"] = rows + (done >> spills), keys[order[span]]
                for name in fields:
                    run[name] = fields[name][rows]
                scratch.write(run.tobytes())
                runs.append((int(run["keys"][0, 0]), done + span.start, len(run)))
            done += len(order)
            del chunk, fields, keys, order  # before the next chunk is made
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
