"""Groups of rows from their close pairs: connected ones by union-find, or ones around a representative."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel


@kernel
def unite(parents: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """A group's root is its least member."""
    for pair in range(len(left)):
        one, other = _root(parents, left[pair]), _root(parents, right[pair])
        parents[max(one, other)] = min(one, other)


@kernel
def flatten(parents: np.ndarray) -> None:
    """Point every member straight at its root."""
    for member in range(len(parents)):
        parents[member] = parents[parents[member]]


@kernel
def attach(parents: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> None:
    """Give each later row to the first of its earlier rows that is its own parent. Pairs come by their later row."""
    for pair in range(len(later)):
        if parents[later[pair]] == later[pair] and parents[earlier[pair]] == earlier[pair]:
            parents[later[pair]] = earlier[pair]


@inline
def _root(parents: np.ndarray, member: int) -> int:
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member
