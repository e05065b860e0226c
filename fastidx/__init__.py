"""Nearest-neighbour indexing in batch: from a file of vectors or tensors to correct neighbours."""

import importlib
from typing import TYPE_CHECKING, Any

from fastidx._util import resources as _resources  # noqa: F401  it reads the limits on threads at import
from fastidx.errors import (
    CorruptIndexError,
    FastidxError,
    FormatVersionError,
    IndexLockedError,
    InputError,
    StorageError,
    UnavailableError,
    UnknownOutcomeError,
)

if TYPE_CHECKING:
    from fastidx.dedup import deduplicate
    from fastidx.hashing.family import Family
    from fastidx.hashing.hasher import Hasher
    from fastidx.index import Index, build, open
    from fastidx.results.hits import Hits
    from fastidx.sources.strings import Texts
    from fastidx.vectors.cp import CPTensors
    from fastidx.vectors.tt import TTTensors

__version__ = "0.3.0"
__all__ = [
    "CPTensors",
    "CorruptIndexError",
    "Family",
    "FastidxError",
    "FormatVersionError",
    "Hasher",
    "Hits",
    "Index",
    "IndexLockedError",
    "InputError",
    "StorageError",
    "TTTensors",
    "Texts",
    "UnavailableError",
    "UnknownOutcomeError",
    "build",
    "deduplicate",
    "open",
]

# Imported on first use, so that `fastidx --help` waits for neither NumPy nor Numba.
_HOMES = {
    "CPTensors": "vectors.cp",
    "Family": "hashing.family",
    "Hasher": "hashing.hasher",
    "Hits": "results.hits",
    "Index": "index",
    "TTTensors": "vectors.tt",
    "Texts": "sources.strings",
    "build": "index",
    "deduplicate": "dedup",
    "open": "index",
}


def __getattr__(name: str) -> Any:
    if name in ("projections", "sklearn"):
        return importlib.import_module(f"fastidx.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'fastidx' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fastidx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "projections"]
