"""Reading a whole source in a test, with the promises of every chunk checked on the way."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from fastidx.errors import InputError
from fastidx.sources import open_source
from fastidx.vectors.base import DENSE_TYPES

ROWS = (np.random.default_rng(0).integers(-400, 400, (40, 6)) / 8 + 1 / 16).astype(np.float32)


def drain(source, chunk_bytes=200, start=0, stop=None):
    chunks = list(source.chunks(chunk_bytes, start, stop))
    blocks, ids, kept, faults = [], [], [], {}
    for chunk in chunks:
        chunk.release()
        vectors = chunk.vectors
        assert len(vectors) > 0
        if source.form == "dense":
            assert vectors.dtype == source.dtype and vectors.dtype in DENSE_TYPES
            assert vectors.shape[1] == np.prod(source.shape)
            assert vectors.flags.c_contiguous and vectors.flags.aligned
            assert len(vectors) == 1 or vectors.nbytes <= chunk_bytes
        else:
            vectors = vectors.to_dense().reshape(len(vectors), -1)
        if chunk.location:
            path, offset = chunk.location
            assert np.fromfile(path, np.uint8, vectors.nbytes, offset=offset).tobytes() == vectors.tobytes()
        assert (None if chunk.ids is None else chunk.ids.type) == source.id_type
        if chunk.ids is not None:
            assert len(chunk.ids) == len(vectors) and not chunk.ids.null_count
            ids += chunk.ids.to_pylist()
        if source.kept_schema.names:
            assert chunk.kept.schema == source.kept_schema and len(chunk.kept) == len(vectors)
            kept += chunk.kept.to_pylist()
        assert not vectors[list(chunk.faults)].any()
        faults |= {chunk.describe(row): why for row, why in chunk.faults.items()}
        blocks.append(vectors)
    vectors = np.concatenate(blocks) if blocks else np.empty((0, np.prod(source.shape)))
    return SimpleNamespace(source=source, chunks=chunks, vectors=vectors, ids=ids, kept=kept, faults=faults)


def read(source, **options):
    return drain(open_source(source, **options))


def assert_rows(source, expected=ROWS, **options):
    result = read(source, **options)
    assert not result.faults
    np.testing.assert_array_equal(result.vectors, np.reshape(expected, (len(expected), -1)))
    return result


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        read(source, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def command(words):
    return subprocess.run([sys.executable, "-m", "fastidx", *words], capture_output=True, text=True, check=True)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
