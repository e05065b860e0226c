"""A digest of columns that does not depend on where their batches end."""

import collections

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from fastidx.values.types import is_bytes
from fastidx.vectors.base import Vectors
from fastidx.vectors.sparse import SparseRows


class Digest:
    """Hashes each buffer of each column on its own, so that batches simply follow each other."""

    def __init__(self) -> None:
        self._parts: dict[str, xxhash.xxh3_64] = collections.defaultdict(xxhash.xxh3_64)

    def add_vectors(self, vectors: Vectors) -> None:
        """As float32, since the type that they are stored in depends on the chunks."""
        if isinstance(vectors, np.ndarray):
            self._parts["vectors"].update(np.ascontiguousarray(vectors, np.float32).data)
        elif isinstance(vectors, SparseRows):
            self._parts["vectors"].update(vectors.fingerprints().data)
        else:
            self._add_numbers("vectors", vectors.to_arrow())

    def add_column(self, name: str, values: pa.Array) -> None:
        """As text, since a column of numbers may be read as text once an index holds text there."""
        texts = values.cast(pa.large_binary() if is_bytes(values.type) else pa.large_string())
        self._parts[f"lengths of {name}"].update(pc.binary_length(texts).fill_null(-1).to_numpy())
        if len(texts := texts.drop_null()):
            offsets = np.frombuffer(texts.buffers()[1], np.int64)[texts.offset :]
            self._parts[f"bytes of {name}"].update((texts.buffers()[2] or b"")[offsets[0] : offsets[len(texts)]])

    def _add_numbers(self, name: str, values: pa.Array) -> None:
        if isinstance(values.type, pa.BaseExtensionType):
            self._add_numbers(name, values.storage)
        elif pa.types.is_struct(values.type):
            for field, inner in zip(values.type, values.flatten(), strict=True):
                self._add_numbers(f"{name}.{field.name}", inner)
        elif pa.types.is_nested(values.type):
            self._add_numbers(f"{name} lengths", pc.list_value_length(values))
            self._add_numbers(f"{name}[]", values.flatten())
        else:
            self._parts[name].update(values.to_numpy().astype(np.float64))

    def number(self, *others: object) -> int:
        return number_for(sorted((name, part.hexdigest()) for name, part in self._parts.items()), *others)


def number_for(*values: object) -> int:
    """A digest of plain values that fits an int64."""
    return xxhash.xxh3_64_intdigest(ascii(values).encode()) >> 1
