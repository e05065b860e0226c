"""From ids to positions, in time that follows the number of ids asked for."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from fastidx.kernels.cpu.encode.checksums import fnv1a
from fastidx.store.files import values_of
from fastidx.store.segment import Segment
from fastidx.store.snapshot import Snapshot

LOOKUP_SCHEMA = pa.schema({"key": pa.int64(), "position": pa.uint32()})
_SPLITTER_STEP = 256


def id_digests(ids: pa.Array) -> np.ndarray:
    """(n,) int64: an int64 id itself, or the hash of a large_string."""
    buffers, stop = ids.buffers(), ids.offset + len(ids)
    if pa.types.is_integer(ids.type):
        return values_of(ids, np.int64, stop)[ids.offset :]
    digests = np.empty(len(ids), np.int64)
    if len(ids):
        fnv1a(np.frombuffer(buffers[2] or b"", np.uint8), np.frombuffer(buffers[1], np.int64)[ids.offset :], digests)
    return digests


def find_live(snapshot: Snapshot, ids: pa.Array, segments: slice = slice(None)) -> np.ndarray:
    """(n,) the position of each id's live row in some of the segments, or -1."""
    digests = id_digests(ids)
    order = np.argsort(digests)
    digests, positions = digests[order], np.full(len(ids), -1)
    for segment, base in zip(snapshot.segments[segments], snapshot.bases[:-1][segments], strict=True):
        for asked, rows in _matches(segment, digests):
            same = np.ones(len(rows), np.bool_) if segment.live is None else segment.live[rows]
            if snapshot.columns.has_text_ids:
                same &= snapshot.columns.ids(base + rows) == np.array(ids.take(order[asked]).to_pylist(), object)
            positions[order[asked[same]]] = base + rows[same]
        segment.release("lookup")
    return positions


def _matches(segment: Segment, digests: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(indices into the ascending digests, rows of the segment with those digests)."""
    first = segment.entry.first_id
    if first is not None:
        asked = np.arange(digests.searchsorted(first), digests.searchsorted(first + segment.rows - 1, "right"))
        yield asked, digests[asked] - first
        return
    for stored, rows in segment.lookup:
        asked, at = np.arange(len(digests)), stored.searchsorted(digests)
        while (equal := (at < len(stored)) & (stored.take(at, mode="clip") == digests[asked])).any():
            asked, at = asked[equal], at[equal]
            yield asked, np.minimum(rows[at], segment.rows - 1).astype(np.int64)
            at = at + 1  # two strings may share a hash


def find_repeat(snapshot: Snapshot, first_segment: int, most: int) -> tuple[int, int] | None:
    """The positions of two rows with one id, among the segments from `first_segment` on.

    Works through the digests one range at a time, about `most` to a range.
    """
    segments, bases = snapshot.segments[first_segment:], snapshot.bases[first_segment:-1]
    if not segments:
        return None
    marks = np.sort(np.concatenate([_marks(segment) for segment in segments]))
    step = max(1, most // _SPLITTER_STEP)
    splitters = np.unique(marks[step::step]).tolist()
    for low, high in zip([-(2**63), *(digest + 1 for digest in splitters)], [*splitters, 2**63 - 1], strict=True):
        if low <= high:
            digests, positions = map(np.concatenate, zip(*_between(segments, bases, low, high), strict=True))
            ascending = np.sort(digests)
            for digest in np.unique(ascending[1:][ascending[1:] == ascending[:-1]]):
                seen: dict[object, int] = {}
                sharing = np.sort(positions[digests == digest])
                for position, identity in zip(sharing.tolist(), snapshot.columns.ids(sharing), strict=True):
                    if seen.setdefault(identity, position) != position:
                        return seen[identity], position
    return None


def _marks(segment: Segment) -> np.ndarray:
    if segment.entry.first_id is not None:
        return np.arange(0, segment.rows, _SPLITTER_STEP) + segment.entry.first_id
    marks = np.concatenate([digests[::_SPLITTER_STEP] for digests, _ in segment.lookup])
    segment.release("lookup")
    return marks


def _between(segments: Sequence[Segment], bases: np.ndarray, low: int, high: int) -> Iterator[tuple[np.ndarray, ...]]:
    """(digests, positions) with low <= digest <= high."""
    for segment, base in zip(segments, bases, strict=True):
        first = segment.entry.first_id
        if first is not None:
            start, stop = (min(max(edge - first, 0), segment.rows) for edge in (low, high + 1))
            yield np.arange(start, stop) + first, np.arange(start, stop) + base
            continue
        for digests, rows in segment.lookup:
            inside = slice(digests.searchsorted(low), digests.searchsorted(high, "right"))
            yield digests[inside].copy(), rows[inside].astype(np.int64) + base
        segment.release("lookup")
