"""Cuts the work inside buckets into meetings of bounded size. A crowded bucket takes many, and loses no pair."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.ranges import cuts, ranges
from fastidx.kernels.cpu.join.records import PIECE_ROWS


class Meetings(NamedTuple):
    """Groups of rows in which each row before the split meets each after it, or all meet all."""

    entries: np.ndarray  # (members,) int64: each one's place among the rows of all buckets
    edges: np.ndarray  # (meetings, 3) int64: start, split and stop in `entries`

    def parts(self, most: int) -> list[np.ndarray]:
        """The edges, cut where they have come to about `most` members."""
        return [self.edges[part] for part in cuts(self.edges[:, 2] - self.edges[:, 0], most)]


def meetings(starts: np.ndarray, sizes: np.ndarray, most: int, largest: int = PIECE_ROWS) -> Iterator[Meetings]:
    """All pairs inside the buckets with these first entries, in batches of about `most` members.

    A bucket of up to `largest` rows, which a tile must hold, is one meeting.
    """
    whole = (sizes > 1) & (sizes <= largest)
    own_starts, own_sizes = starts[whole], sizes[whole]
    for part in cuts(own_sizes, most):
        stops = own_sizes[part].cumsum()
        firsts = stops - own_sizes[part]
        yield Meetings(ranges(own_starts[part], own_sizes[part]), np.stack([firsts, firsts, stops], axis=1))
    crowded = sizes > largest
    pieces = itertools.chain.from_iterable(map(_pairs_of_pieces, starts[crowded].tolist(), sizes[crowded].tolist()))
    while batch := list(itertools.islice(pieces, max(1, most // (2 * PIECE_ROWS)))):
        firsts, lengths = np.array(batch).reshape(-1, 2).T
        stops = lengths.cumsum().reshape(-1, 2)
        yield Meetings(ranges(firsts, lengths), np.column_stack([stops[:, 0] - lengths[::2], stops]))


def _pairs_of_pieces(start: int, size: int) -> Iterator[tuple[int, int, int, int]]:
    """(first entry, rows) of two pieces. A piece meets itself as the second of a pair whose first is empty."""
    edges = np.linspace(start, start + size, -(-size // PIECE_ROWS) + 1).astype(np.int64).tolist()
    pieces = [(first, stop - first) for first, stop in itertools.pairwise(edges)]
    for one, other in itertools.combinations_with_replacement(pieces, 2):
        yield one[0], one[1] * (one != other), *other
