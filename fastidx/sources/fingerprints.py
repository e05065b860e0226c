"""Digests that tell whether a source has changed."""

import numpy as np
import pyarrow as pa
import xxhash

from fastidx.io.files import version_of
from fastidx.sources.base import SCAN_BYTES, Source, reading


def of_files(paths: list[str], settings: object) -> str:
    digest = xxhash.xxh3_128(ascii(settings).encode())
    for path in paths:
        with reading(path):
            digest.update(ascii((path, *version_of(path))).encode())
    return digest.hexdigest()


def of_content(source: Source) -> str:
    digest = xxhash.xxh3_128(ascii((source.shape, source.form, source.dtype.str, source.kept_schema.names)).encode())
    for chunk in source.chunks(SCAN_BYTES):
        vectors = chunk.vectors
        digest.update(vectors.data if isinstance(vectors, np.ndarray) else _serialized(vectors.to_arrow()))
        for column in [] if chunk.ids is None else [chunk.ids]:
            digest.update(_serialized(column))
        for column in [] if chunk.kept is None else chunk.kept.columns:
            digest.update(_serialized(column))
        digest.update(ascii(chunk.faults).encode())
    return digest.hexdigest()


def with_ids(fingerprint: str, ids: pa.Array) -> str:
    digest = xxhash.xxh3_128(fingerprint.encode())
    digest.update(_serialized(ids))
    return digest.hexdigest()


def _serialized(array: pa.Array) -> pa.Buffer:
    return pa.record_batch([array], names=[""]).serialize()
