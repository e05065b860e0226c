"""Counts in how many rows each term occurs, and weighs the rows of an index of texts by that."""

import dataclasses
from pathlib import Path
from typing import Any

import pyarrow as pa

from fastidx._util.threads import map_stream, spans
from fastidx.encoders.choice import encoder_of
from fastidx.encoders.terms import Frequencies, WeighingEncoder
from fastidx.store.files import write_file
from fastidx.store.manifest import FileEntry, Manifest
from fastidx.store.model import write_model
from fastidx.store.transaction import Transaction
from fastidx.vectors.sparse import SparseRows
from fastidx.views.reader import ViewReader
from fastidx.views.samples import ConsecutiveRows

_WORK_BYTES = 8  # for each byte of the rows that are weighed at once


def weighed_anew(reader: ViewReader, transaction: Transaction) -> Manifest:
    """With the frequencies of the live rows, and new files of vectors."""
    snapshot, threads = reader.view.snapshot, reader.threads
    if not isinstance(old := encoder_of(snapshot), WeighingEncoder):
        return snapshot.manifest
    most = max(1, reader.context.chunk_bytes * 2 // _WORK_BYTES // snapshot.vectors.row_bytes)

    def counts(rows: Any) -> SparseRows:
        return old.counted(rows)

    parts = [Frequencies.of(SparseRows.empty(old.shape))]
    batches = reader.view.position_batches(most)
    for part in map_stream(lambda positions: Frequencies.of(counts(reader.stored(positions))), batches, threads):
        parts.append(part)
        if sum(len(own.columns) for own in parts) > 3 * len(parts[0].columns):  # so that each is merged a few times
            parts = [Frequencies.joined(parts)]
    frequencies = Frequencies.joined(parts)
    new, schema = type(old)(frequencies), pa.schema({"vector": SparseRows.empty(old.shape).to_arrow().type})

    def rewritten(number: int) -> FileEntry:
        read = ConsecutiveRows(reader, number)
        rows = map_stream(lambda span: new.weighed(counts(read(span))), spans(read.count, most), threads)
        batches = (pa.record_batch([own.to_arrow()], schema=schema) for own in rows)
        return write_file(Path(f"{transaction.stem(0, number)}.vectors.arrow"), schema, batches)

    manifest = snapshot.manifest
    return dataclasses.replace(
        manifest,
        files=manifest.files | {"terms": write_model(transaction.stem(), frequencies._asdict(), "terms")},
        segments=tuple(own.with_files({"vectors": rewritten(number)}) for number, own in enumerate(manifest.segments)),
    )
