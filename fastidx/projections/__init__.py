"""Random projections that keep squared norms in expectation. See docs/projections.md."""

from fastidx.projections.base import Projection
from fastidx.projections.count_sketch import CountSketch
from fastidx.projections.cp import CP
from fastidx.projections.gaussian import Gaussian
from fastidx.projections.hadamard import Hadamard
from fastidx.projections.higher_order_count_sketch import HigherOrderCountSketch
from fastidx.projections.low_rank import low_rank
from fastidx.projections.trp import TRP
from fastidx.projections.tt import TT

__all__ = ["CP", "TRP", "TT", "CountSketch", "Gaussian", "Hadamard", "HigherOrderCountSketch", "Projection", "low_rank"]
