"""Sorted lists of terms, with a number for each."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item


@kernel
def tally(columns: np.ndarray, counts: np.ndarray) -> int:
    """Add up the counts of equal neighbours, in place. Returns the number of distinct columns."""
    last, total = -1, 0
    for at in range(len(columns)):
        is_new = at == 0 or item(columns, at) != item(columns, last)
        last, total = last + is_new, item(counts, at) + (0 if is_new else total)
        columns[last], counts[last] = item(columns, at), total
    return last + 1


@kernel
def look_up(
    columns: np.ndarray, firsts: np.ndarray, shift: int, values: np.ndarray, asked: np.ndarray, out: np.ndarray
) -> None:
    """The value of each column that is asked for, or the last value. `firsts` lead from a column's first bits to it."""
    for at in range(len(asked)):
        column, found = item(asked, at), len(columns)
        for place in range(item(firsts, column >> shift), item(firsts, (column >> shift) + 1)):
            found = place if item(columns, place) == column else found
        out[at] = item(values, found)
