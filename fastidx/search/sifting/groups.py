"""The groups that a kept column makes of a view's rows, and which of them crowd the others out of a list."""

from typing import Self

import numpy as np

from fastidx.arrays import NO_POSITION
from fastidx.search.keys.pieces import Prices
from fastidx.search.options import stored_name
from fastidx.search.searcher import Searcher
from fastidx.search.sifting.needs import GROWTH
from fastidx.views.view import IndexView

OWN_GROUP = -1  # the code of a null
_COPIES = 4  # of a query on its way to a list, each of which costs about as much as a slot


class Groups:
    """The `codes` of all positions, and the `count` and `sizes` of the groups in one view."""

    def __init__(self, view: IndexView, name: str) -> None:
        self.name = name
        codes, values = view.snapshot.columns.codes(stored_name(view, "group_by", name))
        self.codes = codes.astype(np.int32, copy=False)
        (nulls,), self.sizes = np.split(
            np.bincount(self.codes[view.all_positions()] + 1, minlength=len(values) + 1), [1]
        )
        self.count, self.largest = int(nulls + np.count_nonzero(self.sizes)), int(self.sizes.max(initial=1))

    @classmethod
    def of(cls, view: IndexView, name: str) -> Self:
        return view.remembered((cls, name), lambda: cls(view, name))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The codes of some slots. An unused one is in no group."""
        return np.where(positions == NO_POSITION, OWN_GROUP, self.codes.take(positions, mode="clip"))

    def are_small(self, searcher: Searcher, codes: np.ndarray, k: int) -> np.ndarray:
        """For pairs of a query and a group: whether measuring all its rows is cheaper than a list of the k nearest."""
        _, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
        prices, sizes, counts = Prices(searcher), self.sizes[codes], counts[places]
        listing = prices.of_listing(sizes, counts) + counts * (k + _COPIES) * prices.per_slot
        return prices.of_measuring(sizes, counts) <= np.minimum(listing, prices.of_searching(sizes, counts))

    def crowding(self, searcher: Searcher, lists: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """The codes of the groups that are cheaper to hide than to list again in longer lists.

        A hidden group must be met by each query that has not `taken` a row of it. Judging by the slots that a group has
        wasted so far keeps the cost within a small factor of the better way, whichever that turns out to be.
        """
        if taken.shape[1] == self.count:  # every group is wanted, however far away it lies
            return np.flatnonzero(self.sizes)
        prices, listed, heads = Prices(searcher), self.at(lists), self.at(taken)
        if lists.size * GROWTH * prices.per_slot <= prices.per_view:
            return np.empty(0, np.int64)
        codes, having = np.unique(heads[heads != OWN_GROUP], return_counts=True)
        wasted = np.bincount(listed.reshape(-1) + 1, minlength=len(self.sizes) + 1)[codes + 1] - having
        meeting, sizes = len(lists) - having, self.sizes[codes]
        costs = np.minimum(prices.of_listing(sizes, meeting), prices.of_searching(sizes, meeting)) * (meeting > 0)
        gains = wasted * GROWTH * prices.per_slot - costs - meeting * prices.per_slot
        return codes[gains > 0] if gains[gains > 0].sum() > prices.per_view else codes[:0]
