"""What pandas and Hugging Face note in a table's schema, for a copy of the table that has fewer rows."""

import contextlib
import json
from typing import Any

import numpy as np
import pyarrow as pa

_UNNAMED = "__index_level_0__"


def range_labels(schema: pa.Schema, rows: int | None, is_part: bool) -> tuple[str, range] | None:
    """(a name, the labels) of a pandas RangeIndex that says more than the rows' numbers.

    Such an index is only described, and needs a column once some rows are gone. Unnamed, it may count across parts.
    """
    for entry in _pandas(schema).get("index_columns", []):
        with contextlib.suppress(KeyError, TypeError, ValueError):
            labels, name = range(entry["start"], entry["stop"], entry["step"]), entry["name"]
            is_telling = name is not None or (not is_part and labels != range(len(labels)))
            if is_telling and len(labels) == rows:
                return (_UNNAMED if name is None or str(name) in schema.names else str(name)), labels
    return None


def labels_between(labels: range, first: int, count: int) -> pa.Array:
    return pa.array(labels.start + labels.step * np.arange(first, first + count))


def with_labels(schema: pa.Schema, column: str) -> pa.Schema:
    """With that column as the index, in place of the range."""
    notes = _pandas(schema)
    entry = {"name": notes["index_columns"][0]["name"], "field_name": column, "metadata": None}
    notes["columns"] = [*notes.get("columns", []), entry | {"pandas_type": "int64", "numpy_type": "int64"}]
    noted = json.dumps(notes | {"index_columns": [column]})
    return schema.append(pa.field(column, pa.int64())).with_metadata(schema.metadata | {b"pandas": noted})


def described_like(schema: pa.Schema, original: pa.Schema, is_whole: bool) -> pa.Schema:
    """With the metadata of the schema that the rows were read under. Unless that `is_whole`, others may have nulls."""
    known = {field.name: field for field in original}
    fields = [known[f.name].with_type(f.type) if f.name in known else f for f in schema]
    metadata = dict(original.metadata or {})
    if notes := _pandas(original):
        # pandas would force a column back into the type that only the first part had.
        changed = {f.name for f in schema if f.name in known and _kind(f.type) != _kind(known[f.name].type)}
        index = [entry for entry in notes.get("index_columns", []) if entry in schema.names]
        columns = [
            own for own in notes.get("columns", []) if own.get("field_name") in {*schema.names} - changed | {*index}
        ]
        metadata[b"pandas"] = json.dumps(notes | {"index_columns": index, "columns": columns}).encode()
    return pa.schema(fields if is_whole else [field.with_nullable(True) for field in fields], metadata or None)


def _kind(kind: pa.DataType) -> pa.DataType:
    return pa.large_string() if kind in (pa.string(), pa.string_view()) else kind


def _pandas(schema: pa.Schema) -> dict[str, Any]:
    return schema.pandas_metadata or {}
