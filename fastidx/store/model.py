"""The files that all segments share: the schema of their rows, and the model."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx._util.state import State
from fastidx.store.files import as_list, values_of, write_file
from fastidx.store.manifest import FileEntry
from fastidx.store.mapped import MappedFile


def write_schema(stem: Path, schema: pa.Schema) -> FileEntry:
    return write_file(Path(f"{stem}.schema.arrow"), schema, [])


def write_model(stem: Path, state: State, role: str = "model") -> FileEntry:
    """Arrays as the columns of one row, settings as JSON in the schema's metadata."""
    arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
    description = {
        "settings": json.dumps({name: value for name, value in state.items() if name not in arrays}),
        "arrays": json.dumps({name: [array.dtype.name, array.shape] for name, array in arrays.items()}),
    }
    batch = pa.RecordBatch.from_arrays(list(map(as_list, arrays.values())), names=list(arrays), metadata=description)
    return write_file(Path(f"{stem}.{role}.arrow"), batch.schema, [batch])


def read_model(file: MappedFile) -> State:
    (batch,) = file.batches()
    state: State = json.loads(batch.schema.metadata[b"settings"])
    for name, (dtype, shape) in json.loads(batch.schema.metadata[b"arrays"]).items():
        state[name] = values_of(batch[name].values, dtype).reshape(shape)
    return state
