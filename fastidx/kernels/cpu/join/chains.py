"""Follows the buckets of MinHash bands, and verifies each candidate on the sets themselves.

A bucket is a chain: each set names the one before it that has its label. A set that is dropped is cut out of its
chains, so that a thousand near-copies cost a thousand comparisons, and not half a million.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Matches, Sets
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, pointer
from fastidx.kernels.cpu.runtime.masks import bits, count_bits

NO_SET = np.uint32(0xFFFFFFFF)
MARK_STEP, _BLOCK = 32, 8
_ENOUGH_MATCHES = 16  # to choose the nearest from: all of them would be a square among near-copies
PAGE_SLOTS = 1 << 12
_FILE_PAGE_BITS, _SCRATCH_PAGE_BITS = 21, 16  # what one read may make resident, of an index and of a temporary file


class Chains(NamedTuple):
    """The buckets of some sets, and what a pair of them must pass."""

    sets: Sets
    groups: np.ndarray  # (sets,) int32: a pair is within one
    earlier: np.ndarray  # (bands, sets) uint32, or NO_SET
    marks: np.ndarray  # (sets, a multiple of MARK_STEP) uint8
    fewest_marks: int  # that a pair must share to be verified
    radius: float


class Residence(NamedTuple):
    """Counts the bytes of maps that a call has made resident. It returns when they are `most`, to hand them back."""

    pages: np.ndarray  # (PAGE_SLOTS,) int64, zero at the call: those that were read lately
    most: int
    has_scratch: bool  # the chains are maps too


@kernel
def follow(
    chains: Chains, turns: np.ndarray, dropped: np.ndarray, met: np.ndarray, residence: Residence, out: Matches
) -> tuple[int, int]:
    """The matches of some sets among those before them. Returns (the turns that are done, the matches).

    If there are flags for `dropped`, a set gets only the nearest of its first matches among those that are not, and is
    then dropped itself. `met` is for any set the last that was compared with it. `out` has room for a match with every
    set.
    """
    sets, count, found, resident = chains.sets, len(chains.groups), 0, 0
    for turn in range(len(turns)):
        if resident > residence.most or found + count > len(out.queries):
            return turn, found
        own, first, wanted = np.int64(item(turns, turn)), found, _ENOUGH_MATCHES if len(dropped) else count
        for band in range(len(chains.earlier)):
            links = chains.earlier[band]
            other = item(links, own)
            if other != NO_SET and len(dropped) and item(dropped, other):
                other = item(links, other)
                links[own] = other
            resident += _touch_scratch(residence, links, own)
            while other != NO_SET and wanted:
                if item(met, other) != own:
                    met[other] = own
                    resident += _touch_scratch(residence, chains.marks, other * chains.marks.shape[1])
                    if _may_match(chains, own, other):
                        resident += _touch_set(residence, sets, own) + _touch_set(residence, sets, other)
                        distance = jaccard_within(sets, own, other, chains.radius)
                        if distance <= chains.radius:
                            found = _keep(out, first, found, len(dropped) > 0, own, other, distance)
                            wanted -= 1
                resident += _touch_scratch(residence, links, other)
                other = item(links, other)
        if len(dropped) and found > first:
            dropped[own] = True
    return len(turns), found


@inline
def _keep(out: Matches, first: int, found: int, only_nearest: bool, own: int, other: int, distance: float) -> int:
    if only_nearest and found > first:
        if (distance, np.int64(other)) > (item(out.distances, first), item(out.positions, first)):
            return found
        found = first
    out.queries[found], out.positions[found], out.distances[found] = own, other, distance
    return found + 1


@inline
def _may_match(chains: Chains, own: int, other: int) -> bool:
    width, shared = chains.marks.shape[1], 0
    for at in range(0, width, MARK_STEP):
        ours, theirs = (
            load(chains.marks, own * width + at, MARK_STEP),
            load(chains.marks, other * width + at, MARK_STEP),
        )
        shared += count_bits(bits(ours == theirs))
    return shared >= chains.fewest_marks and item(chains.groups, own) == item(chains.groups, other)


@inline
def _touch(residence: Residence, address: int, page_bits: int) -> int:
    page = address >> page_bits
    is_new = item(residence.pages, page & PAGE_SLOTS - 1) != page
    residence.pages[np.uint64(page & PAGE_SLOTS - 1)] = page
    return int(is_new) << page_bits


@inline
def _touch_set(residence: Residence, sets: Sets, number: int) -> int:
    size = 4 * np.int64(item(sets.sizes, number)) >> _FILE_PAGE_BITS << _FILE_PAGE_BITS
    return _touch(residence, item(sets.addresses, number), _FILE_PAGE_BITS) + size


@inline
def _touch_scratch(residence: Residence, array: np.ndarray, at: int) -> int:
    if not residence.has_scratch:
        return 0
    return _touch(residence, np.int64(array.ctypes.data) + at * array.itemsize, _SCRATCH_PAGE_BITS)


@subroutine
def jaccard_within(sets: Sets, one: int, other: int, radius: float) -> float:
    """The distance, or 2 as soon as it is sure to be above the radius. Two blocks meet all against all."""
    ours, size = pointer(item(sets.addresses, one), np.int32), np.int64(item(sets.sizes, one))
    theirs, their_size = pointer(item(sets.addresses, other), np.int32), np.int64(item(sets.sizes, other))
    needed = np.int64((size + their_size) * (1 - radius) / (2 - radius)) - _BLOCK - 1
    at, their_at, shared = 0, 0, 0
    while at + _BLOCK <= size and their_at + _BLOCK <= their_size:
        if shared + min(size - at, their_size - their_at) < needed:
            return 2.0
        block = load(ours, at, _BLOCK)
        equal = block == item(theirs, their_at)
        for place in range(1, _BLOCK):
            equal |= block == item(theirs, their_at + place)
        shared += count_bits(bits(equal))
        last, their_last = item(ours, at + _BLOCK - 1), item(theirs, their_at + _BLOCK - 1)
        at, their_at = at + _BLOCK * (last <= their_last), their_at + _BLOCK * (their_last <= last)
    while at < size and their_at < their_size:
        member, their_member = item(ours, at), item(theirs, their_at)
        shared += member == their_member
        at, their_at = at + (member <= their_member), their_at + (their_member <= member)
    either = size + their_size - shared
    return (either - shared) / either if either else 0.0
