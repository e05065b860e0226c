"""Which encoder a new index gets, and which one an index has."""

import re
from typing import Any

from fastidx.context import Context
from fastidx.encoders.base import TextEncoder
from fastidx.encoders.encoded import Adopted, Encoded
from fastidx.errors import InputError
from fastidx.metrics import metric_named
from fastidx.sources import Source
from fastidx.sources.options import TextColumn, column_or_text, spell
from fastidx.sources.strings import Texts
from fastidx.store.snapshot import Snapshot
from fastidx.vectors.texts import TEXT


def chosen_encoding(
    source: Any, column: Any, text: str | None, encoder: str | None, model: Any, usual: str
) -> tuple[Any, TextEncoder | None]:
    """(the column to read, the encoder if that holds texts), from the options of a call that makes an index."""
    first = source[0] if isinstance(source, (list, tuple)) and source else source
    if text is None and (encoder is not None or model is not None or isinstance(first, Texts)):
        if column is not None:
            raise InputError(f"an encoder or a model reads texts: name their column in {spell('text')}, not in column=")
        text = TEXT
    if not isinstance(column := column_or_text(column, text), TextColumn):
        return column, None
    if model is None:
        return column, _named(usual if encoder is None else encoder)
    if encoder is not None:
        raise InputError(f"give either {spell('encoder')} or {spell('model')}, not both")
    from fastidx.encoders.models import Model

    return column, Model(model)


def metric_for(encoder: TextEncoder, asked: str | None) -> str:
    """A model's rows are vectors like any others. Terms are weighed for one metric."""
    if asked is None or asked == encoder.metric or (encoder.form == "dense" and not metric_named(asked).counts_bits):
        return asked or encoder.metric
    raise InputError(
        f"the {encoder.record['name']} encoder measures by {encoder.metric}, and not by {asked}: "
        f"leave out {spell('metric')}, or choose another {spell('encoder')}"
    )


def _named(name: object, state: Any = None) -> TextEncoder:
    from fastidx.encoders.terms import Bm25, Frequencies, Letters, Shingles
    from fastidx.kernels.cpu.text.terms import LONGEST_SHINGLE

    if name in ("letters", "bm25"):
        return (Letters if name == "letters" else Bm25)(Frequencies(**state) if state else None)
    found = re.fullmatch(r"shingles(?::([1-9][0-9]?))?", name) if isinstance(name, str) else None
    if found is None or int(found[1] or 1) > LONGEST_SHINGLE:
        raise InputError(
            f"encoder must be 'bm25', 'letters', 'shingles', or 'shingles:3' with a number of words up to "
            f"{LONGEST_SHINGLE}, and not {name!r:.80}. A model goes into {spell('model')}"
        )
    return Shingles(int(found[1])) if found[1] else Shingles()


def encoder_of(snapshot: Snapshot, model: Any = None) -> TextEncoder:
    """Of an index of texts. `model` takes the place of one that it names."""
    record = snapshot.manifest.encoder
    if record["name"] != "model":
        return snapshot.remembered(TextEncoder, lambda: _named(record["name"], snapshot.state("terms")))
    from fastidx.encoders.models import Model

    return Model(record["model"] if model is None else model, snapshot.manifest.shape)


def encoded(source: Source, snapshot: Snapshot, context: Context, queries: bool = False) -> Source:
    """The source, or if it holds texts or another index's rows of them, the rows that this index makes of those."""
    if source.form == TEXT:
        return Encoded(source, encoder_of(snapshot, context.model), context, queries)
    ours, theirs = snapshot.manifest.encoder, source.encoder.record if isinstance(source, Adopted) else None
    if (snapshot.manifest.has_terms and not queries) or (ours and theirs):
        require_alike(ours, theirs, snapshot.folder, source.name)
    if isinstance(source, Adopted):
        return source.source if ours is None else Adopted(source.source, source.makers, encoder_of(snapshot))
    return source


def adopted(rows: Source, first: Snapshot, *others: Snapshot) -> Source:
    """Rows of indexes as a source, which a build gives the same encoder. Their chunks name their index's folder."""
    for other in others:
        require_alike(first.manifest.encoder, other.manifest.encoder, first.folder, other.folder)
    if (record := first.manifest.encoder) is None:
        return rows
    makers = {str(own.folder): encoder_of(own) for own in (first, *others)}
    if len(makers) <= len(others):
        raise InputError("the source lists one index of texts twice: add its versions one after the other")
    rows.columns = rows.columns | {"text": first.manifest.columns["text"]}
    return Adopted(rows, makers, _named(record["name"]) if first.manifest.has_terms else encoder_of(first))


def require_alike(ours: Any, theirs: Any, index: object, source: object) -> None:
    """Of two records of encoders, or None for vectors."""

    def in_words(record: Any) -> str:
        if record is None:
            return "vectors"
        if record["name"] != "model":
            return f"texts under the {record['name']} encoder"
        return f"texts under the model {record['model']}" if record["model"] else "texts under a callable"

    if ours != theirs:
        raise InputError(f"{index} holds {in_words(ours)}, and {source} {in_words(theirs)}: give rows of the same kind")
