"""Slabs: the hash tables of some of a segment's rows, as one record batch in each of the table files."""

import contextlib
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.arrays import BLOCK_ROWS, BUCKET_BITS, Blocks
from fastidx.kernels.cpu.runtime.memory import address_of
from fastidx.store.files import ArrowWriter, as_arrow, values_of
from fastidx.store.manifest import FileEntry, damaged
from fastidx.store.mapped import MappedFile, Ranges, load, loaded
from fastidx.store.segment import Segment

_TERMS = {"scale": np.float32, "bias": np.float32, "residual": np.float32, "position": np.uint32}


class Slab(NamedTuple):
    """The buckets of some of a segment's rows. Bucket i holds entries [bounds[i], bounds[i + 1]).

    Entry e below `rows` is slot e of the blocks, which lie in the first table's order; a later one is slot
    `members[e - rows]`. Where rows spill, each has two slots, and a bucket ends with the rows whose second it is.
    """

    rows: int  # the slots in use
    blocks: Blocks
    labels: np.ndarray  # (buckets,) int64, ascending
    bounds: np.ndarray  # (buckets + 1,) int64
    members: np.ndarray  # (rows * (tables - 1),) uint32
    spilled: np.ndarray  # (buckets,) int64: how many of a bucket's rows have it as their second; or empty

    def slots(self, entries: np.ndarray) -> np.ndarray:
        if not len(self.members):
            return entries
        later = self.members.take(entries - self.rows, mode="clip")
        return np.where(entries < self.rows, entries, np.minimum(later, self.rows - 1))

    def lists(self) -> tuple[np.ndarray, np.ndarray]:
        """(labels, bounds) with a bucket's spilled rows as a bucket of a second table. None is empty."""
        if not len(self.spilled):
            return self.labels, self.bounds
        labels = np.add.outer(self.labels, [0, 1 << BUCKET_BITS]).reshape(-1)
        stops = np.stack([self.bounds[1:] - self.spilled, self.bounds[1:]], axis=1).reshape(-1)
        used = np.diff(stops, prepend=0) > 0
        return labels[used], np.concatenate([[0], stops[used]])

    def ranges(self, starts: np.ndarray | None = None, stops: np.ndarray | None = None) -> Ranges:
        """Where the blocks lie that hold some stretches of slots, or all."""
        count = len(self.blocks.scales) // BLOCK_ROWS
        firsts = np.array([0]) if starts is None else starts // BLOCK_ROWS
        ends = np.array([count]) if stops is None else -(-stops // BLOCK_ROWS)
        addresses, sizes = np.array([(address_of(field), field.nbytes // count) for field in self.blocks]).T[:, :, None]
        return (addresses + firsts * sizes).reshape(-1), (addresses + ends * sizes).reshape(-1)

    def term_ranges(self) -> Ranges:
        starts, stops = self.ranges()
        return starts[1:], stops[1:]

    def each_row_once(self) -> np.ndarray:
        """(stretches, 2): the first and the stop slot of each."""
        if not len(self.spilled):
            return np.array([[0, self.rows]])
        stretches = np.stack([self.bounds[:-1], self.bounds[1:] - self.spilled], axis=1)
        return stretches[stretches[:, 0] < stretches[:, 1]]


def write_slabs(stem: Path, slabs: Iterable[Slab]) -> dict[str, FileEntry]:
    writers: dict[str, ArrowWriter] = {}
    with contextlib.ExitStack() as stack:
        for slab in slabs:
            for role, batch in _batches(slab).items():
                if role not in writers:
                    writers[role] = ArrowWriter(Path(f"{stem}.{role}.arrow"), batch.schema)
                    stack.callback(writers[role].close)
                writers[role].write(batch)
        return {role: writer.finish() for role, writer in writers.items()}


def _batches(slab: Slab) -> dict[str, pa.RecordBatch]:
    codes, *terms = slab.blocks
    sketches = {"codes": as_arrow(codes, len(codes) // len(terms[0]) * BLOCK_ROWS)}
    sketches |= {name: as_arrow(term, BLOCK_ROWS) for name, term in zip(_TERMS, terms, strict=True)}
    buckets = {"key": as_arrow(slab.labels), "stop": as_arrow(slab.bounds[1:])}
    if len(slab.spilled):
        buckets["spilled"] = as_arrow(slab.spilled)
    batches = {"sketches": pa.record_batch(sketches), "buckets": pa.record_batch(buckets)}
    if len(slab.members):
        batches["members"] = pa.record_batch({"slot": as_arrow(slab.members)})
    return batches


def slabs_of(segment: Segment, width: int) -> list[Slab]:
    """Their blocks must be loaded before they are read."""

    def read() -> list[Slab]:
        slabs = _read_slabs(segment.files, width, segment.rows)
        segment.release_structures()
        return slabs

    return segment.remembered(Slab, read)


def slabs_with_terms(segment: Segment, width: int) -> list[Slab]:
    """All of their blocks but the codes may be read."""

    def read() -> list[Slab]:
        slabs, file = slabs_of(segment, width), segment.files["sketches"]
        for slab in () if file.is_ready else slabs:
            load([file], slab.term_ranges())
            file.release()
        return slabs

    return segment.remembered(slabs_with_terms, read)


def slots_loaded(segment: Segment, slab: Slab, slots: np.ndarray) -> AbstractContextManager[None]:
    """Inside it, these slots of one of the segment's slabs may be read."""
    return loaded([segment.files["sketches"]], lambda: slab.ranges(slots, slots + 1))


def _read_slabs(files: dict[str, MappedFile], width: int, rows: int) -> list[Slab]:
    """Views of the files, with every size and offset checked that a kernel will trust."""
    with files["sketches"].decoding():
        blocks = [_blocks(batch, width) for batch in files["sketches"].batches(loads=False)]
    members = [np.empty(0, np.uint32)] * len(blocks)
    if "members" in files:
        with files["members"].decoding():
            members = [values_of(batch["slot"], np.uint32) for batch in files["members"].batches()]
    with files["buckets"].decoding():
        slabs = [_slab(*parts) for parts in zip(blocks, files["buckets"].batches(), members, strict=True)]
    if sum(slab.rows - slab.spilled.sum() for slab in slabs) != rows:
        raise damaged(files["buckets"].path, "does not list every row")
    return slabs


def _blocks(batch: pa.RecordBatch, width: int) -> Blocks:
    slots = len(batch) * BLOCK_ROWS
    terms = (values_of(batch[name], dtype, slots) for name, dtype in _TERMS.items())
    return Blocks(values_of(batch["codes"], np.uint8, slots * width), *terms)


def _slab(blocks: Blocks, buckets: pa.RecordBatch, members: np.ndarray) -> Slab:
    bounds = np.concatenate([[0], values_of(buckets["stop"], np.int64)])
    rows = int(bounds[-1]) - len(members)
    if not 0 < rows <= len(blocks.scales) or (bounds[1:] <= bounds[:-1]).any() or rows not in bounds:
        raise ValueError("the buckets do not tile the rows")
    spilled = values_of(buckets["spilled"], np.int64) if "spilled" in buckets.schema.names else bounds[:0]
    if len(spilled) and ((spilled < 0) | (spilled > np.diff(bounds))).any():
        raise ValueError("a bucket holds fewer rows than spill into it")
    return Slab(rows, blocks, values_of(buckets["key"], np.int64), bounds, members, spilled)
