"""Dicts from token to weight as Arrow maps. As records they would have a field for every token of the vocabulary."""

import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.columns import is_label_name, may_name_stored_form
from fastidx.vectors.nested import offsets_of

_SAMPLE_RECORDS = 256


def is_weights(value: Any) -> bool:
    return isinstance(value, Mapping) and all(issubclass(kind, numbers.Real) for kind in {*map(type, value.values())})


def weights_column(rows: Sequence[Any], keys: pa.DataType | None = None) -> pa.Array:
    """Null for a row that is anything else. Tokens are text, unless all are integers and no type is asked for."""
    missing = np.array([not is_weights(row) for row in rows], bool)
    held = list(itertools.compress(rows, ~missing))
    lengths = np.zeros(len(rows), np.int64)
    lengths[~missing] = [*map(len, held)]
    tokens = list(itertools.chain.from_iterable(held))
    kinds = {*map(type, tokens)}
    are_ids = keys is None and kinds and all(issubclass(kind, numbers.Integral) for kind in kinds)
    if are_ids and max(map(abs, tokens)) < 2**63:
        names = pa.array(np.array(tokens, np.int64))
    else:
        names = pa.array(tokens if kinds <= {str} else [*map(str, tokens)], pa.string())
    weights = np.fromiter(itertools.chain.from_iterable(row.values() for row in held), np.float64, len(tokens))
    return pa.MapArray.from_arrays(
        pa.array(offsets_of(lengths), pa.int32(), mask=np.append(missing, False)), names, weights
    )


def keys_of_weights(records: Sequence[Any], request: ReadOptions) -> list[Any]:
    """The keys of some records whose dicts may be the vectors. Any other dict is a record."""
    sample = [record for record in records[:_SAMPLE_RECORDS] if record]
    keys = dict.fromkeys(key for record in sample for key in record)
    named = {*(request.column or request.usual)} & {*map(str, keys)}
    if not named and not request.column and not request.without_vectors and not any(map(_has_dimensions, sample[:1])):
        free = [name for name in map(str, keys) if name not in request.others and not is_label_name(name)]
        named = {name for name in free if len(free) == 1 or may_name_stored_form(name)}
    named -= {*request.keep, *(path.partition(".")[0] for path in request.others)}

    def holds_weights(key: Any) -> bool:
        values = [record[key] for record in sample if record.get(key) is not None]
        return 2 * sum(map(is_weights, values)) > len(values)

    return [key for key in keys if str(key) in named and holds_weights(key)]


def _has_dimensions(record: Mapping[Any, Any]) -> bool:
    """A list of fractions, or numbered columns."""
    if sum(str(key)[-1:].isdigit() and isinstance(value, numbers.Real) for key, value in record.items()) > 1:
        return True
    lists = [value for value in record.values() if isinstance(value, (list, np.ndarray)) and len(value)]
    return any(isinstance(value[0], (float, np.floating)) for value in lists)
