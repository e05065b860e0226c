"""Sketches of given values, for the tests of kernels that take them, and their scores in plain NumPy."""

import numpy as np

from fastidx.arrays import Sketches
from fastidx.kernels.cpu.encode.quantize import quantize


def sketched(values, left_out=0.0):
    values = np.ascontiguousarray(values, np.float32)
    out = Sketches.empty(*values.shape)
    quantize(values, ((values**2).sum(axis=1) + left_out).astype(np.float32), out)
    return out


def scores(queries, rows, residual_cosine=0.0):
    products = (queries.codes.astype(float) @ rows.codes.T) * np.outer(queries.scales, rows.scales)
    return rows.norms - 2 * (products + residual_cosine * np.outer(queries.residuals, rows.residuals))
