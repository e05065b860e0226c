"""A column whose cells are texts to be encoded."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.limits import MAX_TEXT_BYTES
from fastidx.errors import InputError
from fastidx.sources.chunk import Faults
from fastidx.sources.options import ReadOptions, spell
from fastidx.sources.tabular.layouts import Layout
from fastidx.values.types import is_bytes, is_text
from fastidx.vectors.base import Vectors
from fastidx.vectors.texts import TEXT, TextRows


class Strings(Layout):
    """Strings, or bytes of UTF-8."""

    form, shape, stored_bytes = TEXT, (1,), 64  # as short as names: longer texts are cut into more chunks later

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        if not (is_text(sample.type) or is_bytes(sample.type) or pa.types.is_null(sample.type)):
            raise InputError(
                f"{self._name}: column {request.text!r} holds {sample.type}, and not text: "
                f"name a column of strings in {spell('text')}"
            )

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        strings = values.cast(pa.large_binary()).view(pa.large_string())
        own = dict.fromkeys(not_utf8(strings), "the text is not UTF-8: save it as UTF-8")
        if strings.null_count:
            own |= dict.fromkeys(np.flatnonzero(strings.is_null()).tolist(), "the text is null")
        sizes = np.diff(TextRows(strings).utf8.offsets)
        for row in np.flatnonzero(sizes > MAX_TEXT_BYTES).tolist():
            own[row] = f"the text has {sizes[row]:,} bytes, above the limit of {MAX_TEXT_BYTES:,}: split it"
        if own:
            import pyarrow.compute as pc

            faults |= own
            is_fault = np.isin(np.arange(len(strings)), list(own))
            strings = pc.if_else(is_fault, pa.scalar("", pa.large_string()), strings)
        return TextRows(strings)  # type: ignore[return-value]


def not_utf8(strings: pa.Array, first: int = 0) -> Iterator[int]:
    """Halves an array that Arrow refuses until the rows at fault stand alone."""
    try:
        strings.validate(full=True)
    except pa.ArrowInvalid:
        if not (half := len(strings) // 2):
            yield first
            return
        yield from not_utf8(strings[:half], first)
        yield from not_utf8(strings[half:], first + half)
