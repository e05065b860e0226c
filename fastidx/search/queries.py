"""Opens and reads queries. Sources are imported only when they are needed, which a plain array never does."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.results.tables import QueryNames
from fastidx.search.options import Keys, stored_name
from fastidx.search.searcher import Searcher
from fastidx.store.manifest import Manifest
from fastidx.vectors.base import Vectors
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from fastidx.search.keys.order import KeyRanges
    from fastidx.sources import Source

_CHUNK_BYTES = 1 << 27  # larger batches share more reads of a bucket
_MOST_PLAIN = 256  # queries; opening more as a source takes no time beside answering them
_MOST_SAMPLED = 2000


class QueryBatch(NamedTuple):
    """Some consecutive queries."""

    vectors: Vectors
    names: QueryNames
    columns: pa.RecordBatch | None  # those of `same`, `different` and `exclude`


def open_queries(
    searcher: Searcher,
    queries: Any,
    column: Any,
    query_id: str | None,
    keys: Keys,
    exclude: Any = None,
    metadata: Any = None,
) -> Source:
    from fastidx.encoders.choice import encoded
    from fastidx.sources import matching

    view, fields = searcher.view, checked_key_fields(searcher.view, keys)
    if isinstance(exclude, str):
        fields.append(view.snapshot.schema.field("id").with_name(exclude))
    own = (query_id, fields) if metadata is None else (None, [])
    source = matching.open_queries(queries, view.snapshot.manifest, column, *own)
    if metadata is not None:
        source = _with_metadata(source, metadata, query_id, fields)
    if exclude is not None and not isinstance(exclude, str):
        from fastidx.search.sifting.exclusions import WithExclusions, as_lists

        source = WithExclusions(source, as_lists(exclude))
    return encoded(source, view.snapshot, searcher.context, queries=True)


def _with_metadata(source: Source, metadata: Any, query_id: str | None, fields: list[pa.Field]) -> Source:
    from fastidx.sources.metadata import WithMetadata
    from fastidx.sources.objects import open_object
    from fastidx.sources.options import ReadOptions
    from fastidx.values.types import is_text

    if query_id is None and not fields:
        raise InputError("name the columns to take from the metadata, in query_id, same, different or exclude")
    keep, texts = dict.fromkeys(own.name for own in fields), (own.name for own in fields if is_text(own.type))
    request = ReadOptions(id_column=query_id, keep=tuple(keep), texts=tuple(texts), without_vectors=True)
    both = WithMetadata(source, open_object(metadata, "the metadata", request))
    both.files = [*source.files, *both.table.files]  # which `out` must not replace
    return both


def checked_key_fields(view: IndexView, keys: Keys) -> list[pa.Field]:
    """The index's columns for the keys, under the names that the queries give them."""
    named = [(option, name) for option, names in keys._asdict().items() for name in names or ()]
    return [view.snapshot.schema.field(stored_name(view, option, name)).with_name(name) for option, name in named]


def no_names(source: Source) -> QueryNames:
    """For the empty table that gives a stream's schema."""
    return QueryNames(0, None if source.id_type is None else pa.array([], source.id_type))


def chunk_bytes(searcher: Searcher) -> int:
    return min(_CHUNK_BYTES, (searcher.context.memory or 8 * _CHUNK_BYTES) // 8)


def read_queries(searcher: Searcher, source: Source) -> Iterator[QueryBatch]:
    """Refuses the first that is unusable."""
    from fastidx.encoders.faults import require_usable
    from fastidx.encoders.forms import FormEncoder

    first = 0
    for chunk in FormEncoder(searcher.view.snapshot.manifest.coerced_form).chunks(
        source, chunk_bytes(searcher), queries=True
    ):
        require_usable(chunk, searcher.threads)
        yield QueryBatch(chunk.vectors, QueryNames(first, chunk.ids), chunk.kept)
        first += len(chunk)
        chunk.release()


def sample_queries(source: Source, manifest: Manifest, size: int, most_bytes: int) -> tuple[Vectors | None, int]:
    """(a uniform sample in random order, the number of all)."""
    from fastidx.encoders.encoded import Encoded
    from fastidx.encoders.faults import sample_of
    from fastidx.encoders.forms import FormEncoder

    if isinstance(source, Encoded):  # only the sample need be encoded
        texts: Any
        texts, count = sample_of(source.source.chunks(most_bytes), size)
        return texts and source.encoder.encode(texts, queries=True), count
    return sample_of(FormEncoder(manifest.coerced_form).chunks(source, most_bytes, queries=True), size)


def some_queries(searcher: Searcher, queries: Any, column: Any) -> Vectors:
    """All the queries, or 2,000 of them."""
    source, manifest = open_queries(searcher, queries, column, None, Keys()), searcher.view.snapshot.manifest
    if (kept := sample_queries(source, manifest, _MOST_SAMPLED, _CHUNK_BYTES // 8)[0]) is None:
        raise InputError(f"{source.name} holds no queries: give at least one")
    return kept


def plain_queries(queries: Any, manifest: Manifest) -> np.ndarray | None:
    """The queries themselves if they need no reading: opening a source takes longer than answering a few."""
    if type(queries) is not np.ndarray or manifest.coerced_form != "dense" or queries.dtype != np.float32:
        return None
    shape, flags = manifest.shape, queries.flags
    if not (flags.c_contiguous and flags.aligned):
        return None
    if len(shape) == 1 and queries.shape == shape:
        return queries[None]
    shapes = shape, (math.prod(shape),)
    if not (queries.shape[1:] in shapes or queries.shape in shapes):
        return None
    rows = queries.reshape(-1, *shapes[1])
    return rows if len(rows) <= _MOST_PLAIN else None


def allowed_for(view: IndexView, keys: Keys, asking: pa.RecordBatch | np.ndarray | None) -> KeyRanges | None:
    """The rows that queries with these columns may return, or the stored rows at these positions. None is all."""
    if not keys:
        return None
    from fastidx.search.keys.order import KeyOrder

    order = KeyOrder.of(view, keys)
    return order.for_rows(asking) if isinstance(asking, np.ndarray) else order.for_queries(asking)
