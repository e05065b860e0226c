"""Parquet and Arrow files less some rows, with their schema, metadata and codec."""

import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fastidx.io.files import first_bytes, open_bytes
from fastidx.joins.dedup.shards.shard import BLOCK_BYTES, Shard
from fastidx.sources.base import reading
from fastidx.sources.described import labels_between, range_labels, with_labels

_BATCH_BYTES, _ROW_GROUP_BYTES = 1 << 22, 1 << 25
_PARQUET_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # where the writer's name is not the reader's
_ARROW_CODECS = "lz4", "zstd"  # by their numbers in the format
_ARROW_FILE = b"ARROW1\0\0"


def copy_parquet(shard: Shard, target: Path) -> None:
    """A row group stays one, unless it is too large to hold."""
    with open_bytes(shard.path) as stream:
        with reading(shard.path):
            file = pq.ParquetFile(stream, pre_buffer=False, buffer_size=BLOCK_BYTES // 16)
        shard.require_rows(file.metadata.num_rows)
        schema, first = _with_labels(shard, file.schema_arrow), 0
        with target.open("xb") as sink, pq.ParquetWriter(sink, schema, **_parquet_options(file.metadata)) as writer:
            for number in range(file.num_row_groups):
                group = file.metadata.row_group(number)
                step = max(1, min(group.num_rows, _BATCH_BYTES * group.num_rows // max(1, group.total_byte_size)))
                batches = file.iter_batches(step, [number], use_threads=False)
                for table in _gathered(_kept(shard, file.schema_arrow, batches, first)):
                    writer.write_table(table, len(table))
                first += group.num_rows
            known = {b"ARROW:schema", *(schema.metadata or ())}
            if notes := {key: note for key, note in (file.metadata.metadata or {}).items() if key not in known}:
                writer.add_key_value_metadata(notes)


def _parquet_options(metadata: pq.FileMetaData) -> dict[str, Any]:
    group = next(group for group in map(metadata.row_group, range(metadata.num_row_groups)) if group.num_rows)
    leaves = [group.column(number) for number in range(group.num_columns)]
    codecs = {leaf.path_in_schema: _PARQUET_CODECS.get(leaf.compression, leaf.compression) for leaf in leaves}
    return {
        "compression": codecs if len(set(codecs.values())) > 1 else next(iter(codecs.values())),
        "use_dictionary": [leaf.path_in_schema for leaf in leaves if leaf.has_dictionary_page],
        "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
        "use_compliant_nested_type": False,  # the items of a list keep the name that they were read with
    }


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for batch in filter(len, batches):
        waiting.append(batch)
        if (size := size + batch.get_total_buffer_size()) >= _ROW_GROUP_BYTES:
            yield pa.Table.from_batches(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def copy_arrow(shard: Shard, target: Path) -> None:
    is_file = first_bytes(shard.path, len(_ARROW_FILE)) == _ARROW_FILE
    with open_bytes(shard.path) as stream, target.open("xb") as sink:
        with reading(shard.path):
            options = pa.ipc.IpcWriteOptions(compression=_arrow_codec(stream, is_file), emit_dictionary_deltas=is_file)
            stream.seek(0)
            reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        schema, written = _with_labels(shard, reader.schema), 0
        with (pa.ipc.new_file if is_file else pa.ipc.new_stream)(sink, schema, options=options) as writer:
            for batch in filter(len, _kept(shard, reader.schema, batches, 0)):
                writer.write_batch(batch)
                written += len(batch)
        shard.require_rows(written + len(shard.dropped))


def _arrow_codec(stream: IO[bytes], is_file: bool) -> str | None:
    """Arrow's reader does not tell, so it is looked up in the flatbuffer that heads the first batch."""
    if is_file:
        stream.seek(-10, 2)
        stream.seek(-10 - int.from_bytes(stream.read(4), "little"), 2)
        footer = stream.read()
        blocks = _followed(footer, _field(footer, _followed(footer, 0), 3))  # Footer.recordBatches
        stream.seek(struct.unpack_from("<q", footer, blocks + 4)[0])
    head = next(own for own in pa.ipc.MessageReader.open_stream(stream) if own.type == "record batch").metadata
    batch = _followed(head, _field(head, _followed(head, 0), 2))  # Message.header
    if not (compression := _field(head, batch, 3)):  # RecordBatch.compression
        return None
    codec = _field(head, _followed(head, compression), 0)  # BodyCompression.codec
    return _ARROW_CODECS[head[codec] if codec else 0]


def _followed(buffer: Any, place: int) -> int:
    return place + struct.unpack_from("<I", buffer, place)[0]


def _field(buffer: Any, table: int, number: int) -> int:
    """The place of a flatbuffer table's field, or 0 if it has its default."""
    slots = table - struct.unpack_from("<i", buffer, table)[0]
    is_listed = 4 + 2 * number < struct.unpack_from("<H", buffer, slots)[0]
    offset = struct.unpack_from("<H", buffer, slots + 4 + 2 * number)[0] if is_listed else 0
    return offset and table + offset


def _with_labels(shard: Shard, schema: pa.Schema) -> pa.Schema:
    """pandas only describes a named range of labels, which needs a column once some rows are gone."""
    labels = range_labels(schema, shard.rows, is_part=True)
    return schema if labels is None else with_labels(schema, labels[0])


def _kept(shard: Shard, schema: pa.Schema, batches: Iterable[pa.RecordBatch], first: int) -> Iterator[pa.RecordBatch]:
    labels = range_labels(schema, shard.rows, is_part=True)
    with reading(shard.path):
        for batch in batches:
            if labels is not None:
                batch = batch.append_column(labels[0], labels_between(labels[1], first, len(batch)))
            kept = shard.kept(first, len(batch))
            first += len(batch)
            yield batch if kept.all() else _filtered(batch, kept)


def _filtered(batch: pa.RecordBatch, kept: np.ndarray) -> pa.RecordBatch:
    try:
        return batch.filter(kept)
    except pa.ArrowNotImplementedError:  # as for the string views that Polars writes
        runs = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
        return pa.concat_batches([batch[:0], *(batch[start:stop] for start, stop in runs.tolist())])
