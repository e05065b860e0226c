"""safetensors: the length of a JSON header, the header, and the values. Mapping it here reads bfloat16 as well."""

import json
from collections.abc import Iterator

import numpy as np

from fastidx._util import memory_maps
from fastidx.errors import InputError
from fastidx.io.files import first_bytes
from fastidx.sources.array import BFLOAT16, MappedSource, check_size
from fastidx.sources.base import Reader
from fastidx.sources.formats.archive import ArchiveReader, Block, Member
from fastidx.sources.options import ReadOptions

_LENGTH_BYTES = 8
_TYPES = {"BOOL": np.dtype(bool), "BF16": BFLOAT16} | {
    f"{kind.upper()}{8 * size}": np.dtype(f"<{kind}{size}")
    for kind in "fiu"
    for size in (1, 2, 4, 8)
    if (kind, size) != ("f", 1)
}


class SafetensorsReader(ArchiveReader):
    """The reader of a safetensors file."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        self._file = MappedSource.open(path)
        buffer = self._file.buffer
        end = _LENGTH_BYTES + int.from_bytes(first_bytes(path, _LENGTH_BYTES), "little")
        if end > buffer.size:
            raise InputError(f"{name} is cut off or damaged: it ends within its header")
        header = json.loads(first_bytes(path, end)[_LENGTH_BYTES:])
        header.pop("__metadata__", None)
        members, self._arrays = {}, {}
        for key, entry in header.items():
            shape, (low, high) = tuple(entry["shape"]), entry["data_offsets"]
            if (dtype := _TYPES.get(entry["dtype"])) is None:
                members[key] = Member(shape, np.dtype(float), trouble=f"has type {entry['dtype']}: save it as F16")
                continue
            values = buffer[end:][low:high]
            check_size(f"{name}: array {key!r}", dtype, shape, values.size)
            members[key], self._arrays[key] = Member(shape, dtype), np.frombuffer(values, dtype).reshape(shape)
        super().__init__(name, members, request)

    def _blocks(self, key: str, start: int, step: int) -> Iterator[Block]:
        for first in range(start, len(self._arrays[key]), step):
            block = self._file.fetched(self._arrays[key][first : first + step]).copy()
            memory_maps.release(self._file.buffer)
            yield block


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return SafetensorsReader(path, name, request)
