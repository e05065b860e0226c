"""Connected groups by union-find. A group's root is its least member."""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel


@kernel
def unite(parents: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for pair in range(len(left)):
        one, other = _root(parents, left[pair]), _root(parents, right[pair])
        parents[max(one, other)] = min(one, other)


@kernel
def flatten(parents: np.ndarray) -> None:
    """Point every member straight at its root."""
    for member in range(len(parents)):
        parents[member] = parents[parents[member]]


@inline
def _root(parents: np.ndarray, member: int) -> int:
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member
