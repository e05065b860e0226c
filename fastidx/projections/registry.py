"""Projections by the kind that their state records."""

from collections.abc import Mapping
from typing import Any

from fastidx.errors import CorruptIndexError
from fastidx.projections import CP, TRP, TT, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch, Projection

_CLASSES: tuple[type[Projection], ...] = (Gaussian, CountSketch, HigherOrderCountSketch, CP, TT, TRP, Hadamard)
_BY_KIND = {projection.kind: projection for projection in _CLASSES}


def projection_from_state(state: Mapping[str, Any]) -> Projection:
    """The reverse of `Projection.state`. The arrays may be read-only."""
    if state.get("kind") not in _BY_KIND:
        raise CorruptIndexError(f"the stored projection has the unknown kind {state.get('kind')!r}")
    return _BY_KIND[state["kind"]].from_state(state)
