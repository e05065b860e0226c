"""Several files or batches as one source: what they must agree on, and how the rest is evened out."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.base import Source, same_rows, shape_words
from fastidx.sources.chunk import Chunk
from fastidx.sources.options import ReadOptions, listing, spell
from fastidx.values.conversion import InexactError, conformed


def check_alike(part: Source, first: Source) -> None:
    if part.form != first.form:
        raise InputError(f"{part.name} holds {part.form} rows, but {first.name} holds {first.form} rows")
    if not same_rows(part.shape, first.shape):
        raise InputError(f"{part.name} has {shape_words(part.shape)}, but {first.name} has {shape_words(first.shape)}")
    if (part.id_type is None) != (first.id_type is None):
        raise InputError(f"only one of {part.name} and {first.name} has ids")


def column_order(part: Source, first: Source) -> tuple[str, ...] | None:
    """The columns of `first`, if `part` has the same dimensions in another order."""
    ours, theirs = part.columns["vector"], first.columns["vector"]
    if not (isinstance(ours, list) and isinstance(theirs, list)) or ours == theirs:
        return None
    if set(ours) != set(theirs):
        raise InputError(
            f"{part.name} has the columns {listing(ours)}, but {first.name} has {listing(theirs)}: "
            f"name the dimensions alike, or choose them with {spell('column')}"
        )
    return tuple(theirs)


def harmonised(chunk: Chunk, whole: Source, constants: dict[str, pa.Scalar]) -> Chunk:
    """Give a chunk the types of the whole source. `constants` or nulls fill the kept columns that it lacks."""
    vectors = chunk.vectors
    if isinstance(vectors, np.ndarray) and vectors.dtype != whole.dtype:
        with np.errstate(all="ignore"):
            converted = vectors.astype(whole.dtype)
        if not np.can_cast(vectors.dtype, whole.dtype) and not np.array_equal(converted, vectors, equal_nan=True):
            raise InputError(
                f"{chunk.origin} holds {vectors.dtype} values that do not fit the {whole.dtype} of the first batch: "
                "give every batch the same type"
            )
        chunk = replace(chunk, vectors=converted, location=None)
    if chunk.ids is not None and chunk.ids.type != whole.id_type:
        if whole.id_type == pa.int64():
            raise InputError(f"{chunk.origin} has string ids, but the first batch has integers: use one type")
        chunk = replace(chunk, ids=chunk.ids.cast(whole.id_type))
    if whole.kept_schema.names and (chunk.kept is None or chunk.kept.schema != whole.kept_schema):
        chunk = replace(chunk, kept=_kept(chunk, whole.kept_schema, constants))
    return chunk


def _kept(chunk: Chunk, schema: pa.Schema, constants: dict[str, pa.Scalar]) -> pa.RecordBatch:
    columns = {name: pa.repeat(constants.get(name, pa.scalar(None)), len(chunk)) for name in schema.names}
    if chunk.kept is not None:
        columns |= zip(chunk.kept.schema.names, chunk.kept.columns, strict=True)
    return kept_as(pa.record_batch(columns), schema, chunk.describe)


def kept_as(kept: pa.RecordBatch, schema: pa.Schema, describe: Callable[[int], str]) -> pa.RecordBatch:
    """The same values under a schema, or a refusal that names the row by `describe`."""
    try:
        return conformed(kept, schema)
    except InexactError as error:
        raise InputError(
            f"{describe(error.row)}: column {error.column!r} has {error}: "
            "convert it to the type that the column has elsewhere, or make the column text throughout"
        ) from None


def require_kept(name: str, request: ReadOptions, found: Collection[str]) -> None:
    """Some parts of a source may lack a kept column, but a column that all of them lack is misspelt."""
    absent = [column for column in request.keep if column not in found]
    if absent and not request.optional:
        raise InputError(f"{name} has no column {absent[0]!r} in any of its parts: check the name, or leave it out")
