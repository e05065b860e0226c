"""Any input as chunks of vectors, ids and kept columns. docs/inputs.md describes the formats."""

from fastidx.sources.base import Source
from fastidx.sources.chunk import Chunk
from fastidx.sources.opening import open_source

__all__ = ["Chunk", "Source", "open_source"]
