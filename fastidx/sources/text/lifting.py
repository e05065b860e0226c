"""JSON Lines whose texts a kernel reads, so that only the short rest of each line is left to parse."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastidx.arrays import Ragged
from fastidx.kernels.cpu.text.json_lines import PADDING, Lifted, count_lines, lift
from fastidx.sources.text.records import SAMPLE_BYTES, Records, TextFile


@dataclass(frozen=True)
class LiftedLines(TextFile):
    """Lines of JSON whose `records` have an empty string at the `key`."""

    key: str

    def records(self, chunk_bytes: int, delimiter: str | None = None, first_line: int = 1) -> Iterator[Records]:
        return (records for records, _ in self.with_texts(chunk_bytes))

    def with_texts(self, chunk_bytes: int) -> Iterator[tuple[Records, pa.Array]]:
        """A text is null where its record is still whole, as when it is at fault."""
        key, line = np.frombuffer(self.key.encode(), np.uint8), 1
        data, size = np.empty(0, np.uint8), 0
        for block in self.blocks(max(chunk_bytes, SAMPLE_BYTES)):
            if size + len(block) + PADDING > len(data):
                data, earlier = np.empty(2 * (size + len(block)) + PADDING, np.uint8), data[:size]
                data[:size] = earlier
                del earlier
            data[size : size + len(block)] = np.frombuffer(block, np.uint8)
            count, end = count_lines(data[size:], len(block)), size + block.rfind(b"\n") + 1
            if size + (block.find(b"\n") if count else len(block)) > self.most_line_bytes:
                raise self.too_long(line)
            size += len(block)
            if not count:
                continue
            lifted, rests = (Ragged.empty(count, end + PADDING, np.uint8) for _ in range(2))
            out = Lifted(lifted, rests, np.empty(count, np.bool_))
            lift(data, key, out)
            data[: size - end] = data[end:size]
            if len(data) > 8 * max(chunk_bytes, SAMPLE_BYTES):  # it has grown for one long line
                data = data[: size - end].copy()
            size -= end
            records, texts = Records(_strings(out.rests), line + np.arange(count)), _strings(out.texts, out.found)
            line += count
            if (filled := records.filled()).any():
                yield records.where(filled), texts if filled.all() else texts.filter(filled)


def _strings(rows: Ragged, valid: np.ndarray | None = None) -> pa.Array:
    validity = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    data = pa.py_buffer(rows.items[: rows.offsets[-1]])
    return pa.LargeStringArray.from_buffers(len(rows.offsets) - 1, pa.py_buffer(rows.offsets), data, validity)
