"""The few figures that fastidx's public interface does not give."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastidx import Index
from fastidx.ivf.model import BucketModel


def parameter_bytes(index: Index) -> int:
    """Of the hash tables' functions, without the sketch, which every family has."""
    return _array_bytes(BucketModel.of(index._view).partitioner.state())


def has_means(index: Index) -> bool:
    return "means" in index._manifest.files


def _array_bytes(state: Any) -> int:
    if isinstance(state, dict):
        state = list(state.values())
    if isinstance(state, (list, tuple)):
        return sum(map(_array_bytes, state))
    return state.nbytes if isinstance(state, np.ndarray) else 0
