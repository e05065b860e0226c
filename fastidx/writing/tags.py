"""Names a version so that it keeps its files, forgets the name, and brings such a version back."""

import dataclasses
import re

from fastidx.errors import InputError
from fastidx.writing.writer import IndexWriter

_NAME = re.compile(r"\w[\w.:+@/-]{0,99}")


def tag(name: str, writer: IndexWriter) -> None:
    manifest = writer.manifest
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.120} cannot be a tag: give a string of up to 100 letters, digits and signs from _.:+@/- "
            "that starts with a letter or a digit"
        )
    if name in dict(manifest.tags):
        raise InputError(f"{writer.transaction.folder} already has the tag {name!r}: untag it, or choose another name")
    writer.change(tags=(*manifest.tags, (name, dataclasses.replace(manifest, tags=(), replaced=(), commits=()))))


def untag(name: str, writer: IndexWriter) -> None:
    writer.manifest.tagged(name, writer.transaction.folder)
    writer.change(tags=tuple(own for own in writer.manifest.tags if own[0] != name))


def restore(name: str, writer: IndexWriter) -> None:
    """Row numbers go on from the highest, since the ids that were given out meanwhile may be in use elsewhere."""
    newest = writer.manifest
    version = newest.tagged(name, writer.transaction.folder)
    next_row = max(version.next_row, newest.next_row)
    writer.go_back(dataclasses.replace(version, tags=newest.tags, next_row=next_row, recipe={}))
