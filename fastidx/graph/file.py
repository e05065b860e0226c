"""The graph's file: record batches of equally many nodes, which are read where they are mapped."""

import contextlib
import threading
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx._util import memory_maps
from fastidx.errors import FastidxError
from fastidx.kernels.cpu.graph.nodes import NO_POSITION_WORD, POSITION, Nodes, node_bytes
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, round_up
from fastidx.store.files import as_arrow, values_of, write_file
from fastidx.store.manifest import FileEntry, damaged
from fastidx.store.mapped import MappedFile, load, whole_ranges
from fastidx.store.snapshot import Snapshot

_BATCH_BYTES = 1 << 23
_SAMPLED_PAGES = 16  # that must be in the page cache for the file to count as warm


def batch_nodes(width: int) -> int:
    """A power of two, so that a shift finds a node's batch."""
    return 1 << (_BATCH_BYTES // node_bytes(width)).bit_length() - 1


def write_nodes(stem: Path, width: int, batches: Iterable[np.ndarray]) -> FileEntry:
    """Each batch but the last is (`batch_nodes`, `node_bytes`) uint8."""
    kind, word = pa.binary(node_bytes(width)), round_up(width, CACHE_LINE) // 4 + POSITION
    schema = pa.schema([("node", kind), ("position", pa.uint32())])

    def as_batch(nodes: np.ndarray) -> pa.RecordBatch:
        column = pa.Array.from_buffers(kind, len(nodes), [None, pa.py_buffer(nodes)])
        return pa.RecordBatch.from_arrays([column, as_arrow(nodes.view(np.uint32)[:, word])], schema=schema)

    return write_file(Path(f"{stem}.graph.arrow"), schema, map(as_batch, batches))


class GraphFile:
    """The mapped nodes of a snapshot. A walk may read any of them, and its answer counts once those are checked."""

    def __init__(self, file: MappedFile, width: int) -> None:
        self.file, self._size, self._batches = file, node_bytes(width), file.batches(loads=False)
        with file.decoding():
            sizes, addresses = (
                [len(own) for own in self._batches],
                [own[0].buffers()[1].address for own in self._batches],
            )
            bits = max(sizes[0] - 1, 0).bit_length()
            is_even = set(sizes[:-1]) <= {1 << bits} and 0 < sizes[-1] <= 1 << bits
            if not is_even or self._batches[0][0].type != pa.binary(self._size):
                raise damaged(file.path, "is not laid out as the manifest says")
        self.nodes = Nodes(np.array(addresses, np.int64), bits, sum(sizes), round_up(width, CACHE_LINE))

    @classmethod
    def of(cls, snapshot: Snapshot) -> "GraphFile":
        return snapshot.remembered(cls, lambda: cls(mapped_graph(snapshot), snapshot.manifest.model["sketch_width"]))

    def check(self, numbers: np.ndarray) -> None:
        starts = self.nodes.batches[numbers >> self.nodes.batch_bits]
        starts += (numbers & ((1 << self.nodes.batch_bits) - 1)) * self._size
        load([self.file], (starts, starts + self._size))

    def numbers_of(self, positions: np.ndarray, releases: bool) -> np.ndarray:
        """The node of the row at each position, or -1."""
        wanted, places = np.unique(positions, return_inverse=True)
        numbers = np.full(len(wanted), -1)
        for first, batch in enumerate(self._batches):
            load([self.file], whole_ranges(batch["position"].buffers()))
            own = values_of(batch["position"], np.uint32)
            found = wanted.searchsorted(own).clip(max=len(wanted) - 1)
            (rows,) = np.nonzero((wanted[found] == own) & (own != NO_POSITION_WORD))
            numbers[found[rows]] = rows + (first << self.nodes.batch_bits)
            if releases:
                self.file.release()
        return numbers[places].reshape(positions.shape)


def mapped_graph(snapshot: Snapshot) -> MappedFile:
    return snapshot.files[snapshot.manifest.files["graph"].name]


def is_warm(snapshot: Snapshot) -> bool:
    """Whether a walk would leave the disk alone: each hop waits for the one before, where a scan asks for all at once.

    If not, and searches have read all the buckets by now, a thread starts to read the graph for later ones.
    """
    known = snapshot.remembered(is_warm, set)
    if "warm" not in known:
        files = [mapped_graph(snapshot), *(own.files["vectors"] for own in snapshot.segments if "vectors" in own.files)]
        if not (cold := [file for file in files if not _is_cached(file)]):
            known.add("warm")
        elif "read" not in known and snapshot.has_ready("sketches"):
            known.add("read")
            threading.Thread(target=_read, args=(cold,), name="fastidx", daemon=True).start()
    return "warm" in known


def _is_cached(file: MappedFile) -> bool:
    if file.is_ready or not memory_maps.TELLS_CACHED:
        return True
    starts = range(0, file.buffer.size, max(1, file.buffer.size // _SAMPLED_PAGES))
    return all(memory_maps.is_cached(file.buffer[start : start + 1]) for start in starts)


def _read(files: list[MappedFile]) -> None:
    with contextlib.suppress(FastidxError):  # the search that comes to the damage will say so
        for file in files:
            file.check()
