"""Begins the kind of transaction that an index's place calls for."""

from __future__ import annotations

from contextlib import AbstractContextManager

from fastidx.io.places import Place, Url
from fastidx.store import local_transaction, remote_transaction
from fastidx.store.transaction import Transaction


def changing(folder: Place) -> AbstractContextManager[Transaction]:
    return remote_transaction.transaction(folder) if isinstance(folder, Url) else local_transaction.transaction(folder)


def creating(folder: Place, overwrite: bool) -> AbstractContextManager[Transaction]:
    if isinstance(folder, Url):
        return remote_transaction.creating(folder, overwrite)
    return local_transaction.creating(folder, overwrite)
