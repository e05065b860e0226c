"""Chooses the directions that a sketch keeps, and how many."""

from __future__ import annotations

import functools
import os
import threading

import numpy as np
from threadpoolctl import ThreadpoolController

from fastidx.kernels.cpu.memory import round_up

_KEPT_VARIANCE = 0.9
_NARROWEST, _WIDEST = 64, 512
_FIRST_TRY = 128
_SPARE_DIRECTIONS = 16
_blas_lock = threading.Lock()


def _new_lock() -> None:
    global _blas_lock
    _blas_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def fit_basis(sample: np.ndarray, row_bytes: int, random: np.random.Generator) -> np.ndarray:
    """(d, width) float32 for a centred (n, d) sample: its principal directions, rotated at random.

    The rotation evens out the columns, so that all use the range of an int8.
    """
    dimension = sample.shape[1]
    lengths = np.sqrt(np.einsum("ij,ij->i", sample, sample))
    longest = 3 * np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    sample = sample * (longest / np.maximum(lengths, longest))[:, None]  # a few huge rows must not pick the directions
    # A row that is dear to re-rank is worth a sharper sketch.
    least = min(round_up(dimension, 16), 2 * _NARROWEST if row_bytes > 4096 else _NARROWEST)
    # On several threads, BLAS sums in an order that depends on their number.
    with _blas_lock, _controller().limit(limits=1, user_api="blas"):
        covariance = sample.T @ sample
        for most in (_FIRST_TRY, _WIDEST):
            variances, directions = _leading(covariance, most, random)
            needed = int(np.searchsorted(np.cumsum(variances), _KEPT_VARIANCE * np.trace(covariance))) + 1
            if needed <= most:
                break
        width = max(least, round_up(min(needed, _WIDEST, dimension), 16))
        rotation = np.linalg.qr(random.standard_normal((width, width)))[0]
        return (directions[:, :width] @ rotation[:dimension]).astype(np.float32)


def _leading(covariance: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At least the `count` largest eigenvalues, or all, and their vectors; by subspace iteration if few."""
    dimension = len(covariance)
    if dimension <= 2 * count:
        variances, directions = np.linalg.eigh(covariance.astype(np.float64))
        return variances[::-1], directions[:, ::-1]
    basis = random.standard_normal((dimension, count + _SPARE_DIRECTIONS), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(covariance @ basis)[0]
    variances, directions = np.linalg.eigh((basis.T @ (covariance @ basis)).astype(np.float64))
    return variances[::-1], basis @ directions[:, ::-1]


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
