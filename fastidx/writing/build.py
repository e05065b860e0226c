"""Builds a new index, or carries an unfinished build on."""

import contextlib
import dataclasses
import logging
import math
from typing import Any, NamedTuple

import pyarrow as pa

from fastidx._util.limits import MAX_PACKED_BYTES
from fastidx._util.progress import is_shown
from fastidx.context import Context
from fastidx.encoders.encoded import Encoded
from fastidx.errors import InputError
from fastidx.hashing.family import Family
from fastidx.io.places import Place, Url
from fastidx.metrics import metric_named
from fastidx.results.info import columns_taken
from fastidx.sources import Source
from fastidx.sources.indexes import next_number_of
from fastidx.sources.options import OPEN_DIMENSION
from fastidx.store import local_transaction, remote_transaction
from fastidx.store.manifest import Manifest
from fastidx.store.model import write_schema
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import Transaction, check_target
from fastidx.values.types import stored_type, without_null_types
from fastidx.writing.compact import merge_from
from fastidx.writing.ingest import check_texts
from fastidx.writing.late_copy import can_copy_late, copying
from fastidx.writing.writer import IndexWriter, check_graph


class Recipe(NamedTuple):
    """The options that decide what a build writes."""

    metric: str
    family: Family = Family("auto")
    seed: int = 0
    copy_vectors: bool = True
    on_invalid: str = "error"
    graph: bool = False
    only_sketches: bool = False  # all in one bucket, with no calibration: enough for a join on hash tables
    lists: bool = True
    is_temporary: bool = False


def build(
    source: Source, folder: Place, asked: Recipe, context: Context, overwrite: bool = False, resume: bool = False
) -> Snapshot:
    options: dict[str, Any] = asked._asdict() | {"family": asked.family.settings()}
    schema, counts_bits = _schema(source), metric_named(options["metric"]).counts_bits
    if options.pop("graph"):  # a recipe from before this option has none
        check_graph(asked.metric, source.form, source.name)
        options["graph"] = True
    del options["lists"], options["is_temporary"]
    if isinstance(source, Encoded):
        options["encoder"] = source.encoder.record
    if options.pop("only_sketches"):
        options["family"] = Family("voronoi", tables=1, buckets=1).settings()
    if source.shape == (OPEN_DIMENSION,) and asked.family != Family("auto"):
        if isinstance(source, Encoded):
            raise InputError("the terms of texts go into posting lists, and not into buckets: leave out the family")
        raise InputError(
            f"{source.name} has sparse rows without a dimension, and a family needs parameters for every column: "
            "leave out family, tables and buckets, or give the rows a dimension, as a SciPy matrix has"
        )
    if counts_bits:
        _check_countable(source, options["metric"])
    recipe = options | {"columns": source.columns, "keep": source.kept_schema.names, "source": source.fingerprint()}
    if resume and recipe["source"] is None:
        raise InputError(f"{source.name} can be read only once, so its build cannot be resumed: save it to a file")
    if source.columns["vector"] is not None:
        taken = columns_taken(source.columns["vector"], source.columns["id"], source.id_type is None)
        logging.getLogger("fastidx").log(
            logging.WARNING if is_shown(context.progress) else logging.INFO, "fastidx: %s", taken
        )
    creating: Any = remote_transaction.creating if isinstance(folder, Url) else local_transaction.creating
    with creating(folder, overwrite or resume) as transaction:
        transaction.is_temporary = asked.is_temporary
        start = _resumed(transaction, recipe) if resume else None
        if start is None:
            published = transaction.published()
            if resume and published and published.recipe == recipe:
                transaction.begin()
                return Snapshot(folder, published)
            check_target(folder, overwrite)
            if isinstance(source, Encoded):
                check_texts(source, options["on_invalid"] == "skip")
                source.find_shape()
            start = _started(transaction, source, schema, recipe, asked.lists)
        elif isinstance(source, Encoded):
            source.find_shape(start.manifest.shape)
        writer = IndexWriter(transaction, start, context, journals=True)
        try:
            fitted, copies = bool(writer.manifest.model), options["copy_vectors"]
            if not fitted:
                copies_now = copies and (counts_bits or isinstance(folder, Url) or not can_copy_late(source, context))
                writer.ingest(source, options["on_invalid"] == "skip", copies_now, writer.manifest.next_row)
                writer.refuse_repeated_ids(source, 0)
                if source.is_costly and len(writer.manifest.segments) > 1:
                    merge_from(writer, 0)
            with copying(writer) if copies else contextlib.nullcontext():
                if not fitted:
                    writer.fit()
                writer.write_structures()
                writer.write_graph()
                if not asked.only_sketches:
                    writer.calibrate()
            if (next_number := next_number_of(source)) is not None:
                writer.change(next_row=next_number)  # last, since `resume` reads the source from that row
            return writer.commit()
        except BaseException as error:
            # Bad input would only fail again. After anything else, the work done so far is worth keeping if asked.
            transaction.keeps_journal = isinstance(error, KeyboardInterrupt) or (
                (resume or source.is_costly) and not isinstance(error, InputError)
            )
            raise


def _check_countable(source: Source, metric: str) -> None:
    if source.form not in ("dense", "sparse"):
        raise InputError(f"{source.name} holds {source.form} rows, but {metric} takes packed bits or sparse rows")
    if source.form == "dense" and math.prod(source.shape) > MAX_PACKED_BYTES:
        raise InputError(
            f"{source.name} has rows of {math.prod(source.shape):,} bytes, above the limit of {MAX_PACKED_BYTES:,} for "
            "packed bits: pack them with numpy.packbits if they are not, or else give them as sparse rows"
        )


def _schema(source: Source) -> pa.Schema:
    kept = [field for field in without_null_types(source.kept_schema) if not field.name == source.columns["id"] == "id"]
    for field in kept:
        if field.name in ("id", "vector"):
            remedy = "make it the id_column (--id-column), or rename it" if field.name == "id" else "rename it"
            raise InputError(f"{source.name}: a kept column cannot be called {field.name!r}: {remedy}")
    return pa.schema([("id", source.id_type or pa.int64()), *((field.name, stored_type(field.type)) for field in kept)])


def _started(
    transaction: Transaction, source: Source, schema: pa.Schema, recipe: dict[str, Any], lists: bool
) -> Snapshot:
    transaction.begin()
    replaced = transaction.published()
    manifest = Manifest(
        version=transaction.version,
        metric=recipe["metric"],
        form=source.form,
        shape=tuple(source.shape),
        dtype=source.dtype.name,
        family=Family(**recipe["family"]).settings(),
        seed=recipe["seed"],
        columns=source.columns,
        numbered=source.id_type is None or next_number_of(source) is not None,
        recipe=recipe,
        graph={"segments": 0} if "graph" in recipe else None,
        encoder=recipe.get("encoder"),
        lists=lists,
        files={"schema": write_schema(transaction.stem(), schema)},
        tags=replaced.lasting_tags() if replaced else (),
    )
    if manifest.coerced_form == "bits":
        manifest = dataclasses.replace(manifest, dtype="uint8")
    transaction.write_journal(manifest)
    return transaction.snapshot(manifest)


def _resumed(transaction: Transaction, recipe: dict[str, Any]) -> Snapshot | None:
    """What an unfinished build left, if it is whole."""
    journal, published = transaction.read_journal(), transaction.published()
    if journal is None or (published and published.version >= journal.version):
        return None
    changed = [name for name in recipe | journal.recipe if journal.recipe.get(name) != recipe.get(name)]
    if changed:
        raise InputError(
            f"the build in {transaction.folder} cannot be resumed, because its {' and '.join(changed)} changed: "
            "go back to what it was, or build without resume to start again"
        )
    return transaction.resume(journal)
