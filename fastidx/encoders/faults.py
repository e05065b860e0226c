"""Finds the rows that no index can take, in a chunk or in a sample of many."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastidx._util.scrambling import scrambled
from fastidx._util.threads import map_threads
from fastidx.errors import InputError
from fastidx.kernels.cpu.encode.values import usable_rows
from fastidx.sources import Chunk
from fastidx.vectors.base import Vectors, joined

_LEAST_BYTES_PER_THREAD = 1 << 22


def unusable(chunk: Chunk, threads: int = 1) -> dict[int, str]:
    """Row in the chunk -> what is wrong with it."""
    vectors = chunk.vectors
    if isinstance(vectors, np.ndarray):
        parts = np.array_split(vectors, min(threads, 1 + vectors.nbytes // _LEAST_BYTES_PER_THREAD))
        usable = np.concatenate(map_threads(usable_rows, parts, threads))
    else:
        usable = vectors.finite()
    if usable.all():
        return chunk.faults
    reason = "the vector holds NaN, infinity or a value beyond the range of float32"
    return dict.fromkeys(np.flatnonzero(~usable).tolist(), reason) | chunk.faults


def require_usable(queries: Chunk, threads: int = 1) -> None:
    if faults := unusable(queries, threads):
        raise InputError(f"{queries.describe(min(faults))}: {faults[min(faults)]}; mend or drop that query")


def sample_of(chunks: Iterable[Chunk], size: int) -> tuple[Vectors | None, int]:
    """(`size` of their rows, or all, or None if there is none; the number of their rows).

    They are the rows of `sampled_numbers`, in that order. Only the sampled rows are checked.
    """
    kept: Any = None
    keys, count = np.empty(0, np.uint64), 0
    for chunk in chunks:
        own = scrambled(np.arange(count, count + len(chunk)))
        keys, count = np.concatenate([keys, own]), count + len(chunk)
        if len(keys) > size:
            keys = np.partition(keys, size - 1)[:size]
        if (chosen := own <= keys.max()).any():
            rows = chunk.vectors[chosen]
            if unusable(Chunk(rows, chunk.origin, 0)) or chunk.faults:
                require_usable(chunk)
            drawn = own[chosen]
            kept = (drawn, rows) if kept is None else (np.concatenate([kept[0], drawn]), joined([kept[1], rows]))
            order = np.argsort(kept[0])[:size]
            kept = kept[0][order], kept[1][order]
        chunk.release()
    return None if kept is None else kept[1], count
