"""Columns whose vectors are written as text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.sources.chunk import Faults
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.layouts import Layout
from fastidx.sources.tabular.lists import list_sizes, to_numpy, wrong_length
from fastidx.sources.text import cells
from fastidx.sources.text.pairs import pair_rows
from fastidx.sources.text.records import decoded
from fastidx.values.types import is_list, is_text
from fastidx.values.written import matches
from fastidx.vectors.base import Vectors


class Written(Layout):
    """A list of numbers in each cell, such as `[1, 2]`."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        return is_text(sample.type) and cells.holds_vectors(decoded(sample.cast(pa.large_string())))

    @staticmethod
    def may_fit(sample: pa.Array) -> bool:
        if not is_text(sample.type):
            return False
        numbers = cells.parse_numbers(cells.split_vectors(sample.cast(pa.large_string())).flatten())
        return 2 * numbers.null_count < len(numbers)

    def _lists(self, values: pa.Array) -> pa.Array:
        return cells.split_vectors(values.cast(pa.large_string()))

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        self.shape = list_sizes(self._lists(sample), request.dimension)

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        return cells.number_rows(self._lists(values), self.shape[0], faults)


class ListsOfText(Written):
    """Lists such as `["0.5", "1.5"]`, which JSON writers make of numbers that they do not know."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        """Whole numbers in quotes are more likely to be codes."""
        return ListsOfText.may_fit(sample) and bool(pc.match_substring(sample.flatten(), ".").true_count)

    @staticmethod
    def may_fit(sample: pa.Array) -> bool:
        if not (is_list(sample.type) and is_text(sample.type.value_type)):
            return False
        numbers = cells.parse_numbers(sample.flatten().cast(pa.large_string()))
        return 2 * numbers.null_count < len(numbers)

    def _lists(self, values: pa.Array) -> pa.Array:
        return values.cast(pa.large_list(pa.large_string()))


class SparseText(Layout):
    """pgvector's sparsevec: `{1:0.5,3:2}/5`, with indices from 1."""

    form = "sparse"

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        return is_text(sample.type) and 2 * int((_dimensions(sample) > 0).sum()) >= len(sample) > 0

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        dimensions = _dimensions(sample)
        found, counts = np.unique(dimensions[dimensions > 0], return_counts=True)
        self.shape, self.stored_bytes = (int(found[counts.argmax()]),), sample.nbytes // len(sample)

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        dimensions, (dimension,) = _dimensions(values), self.shape
        for row in np.flatnonzero(dimensions != dimension).tolist():
            garbled = dimensions[row] < 0 and values[row].is_valid
            faults[row] = "the vector is not like {1:0.5}/4" if garbled else wrong_length(dimensions[row], dimension)
        bodies = pc.ascii_trim(pc.ascii_rtrim(values.cast(pa.large_string()), "0123456789 "), "{}/ ")
        return pair_rows(self._name, pc.split_pattern(cells.empty_as_null(bodies), ","), dimension, 1, faults)


def _dimensions(values: pa.Array) -> np.ndarray:
    """-1 for a cell that is no sparsevec."""
    values = values.cast(pa.large_string())
    ends = pc.split_pattern(pc.if_else(matches(values, cells.SPARSEVEC), values, "/-1").fill_null("/-1"), "/")
    return to_numpy(pc.list_element(ends, 1).cast(pa.int64()))
