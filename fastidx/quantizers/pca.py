"""Chooses the directions that a sketch keeps, and how many."""

from __future__ import annotations

import functools
import os
import threading

import numpy as np
from threadpoolctl import ThreadpoolController

from fastidx._util.threads import map_spans
from fastidx.arrays import WIDEST_SKETCH
from fastidx.kernels.cpu.runtime.memory import round_up

_KEPT_VARIANCE = 0.85  # more widens the scan, and less lengthens the re-rank [peers]
_WIDTH_STEP = 64  # the product computes this many columns at once
_USUAL_RESIDUAL_COSINE = 0.5  # that of embeddings, for a sample too small to fit one [peers]
_TRIAL_ROWS, _NEIGHBOURS = 128, 16  # more give a steadier fit, and a longer build [peers]
_NEARER = 2  # neighbours in the collection share this much more than those in a sample [peers]
_FIRST_TRY = 128  # directions: most data needs no more, and finding more takes longer [peers]
_SPARE_DIRECTIONS = 16  # they make the wanted ones converge in two rounds [peers]
_blas_lock = threading.Lock()


def _new_lock() -> None:
    global _blas_lock
    _blas_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def fit_sketch(sample: np.ndarray, random: np.random.Generator, threads: int, widest: int) -> tuple[np.ndarray, float]:
    """For a centred (n, d) sample: the basis and the residual cosine."""
    lengths = np.sqrt(np.einsum("ij,ij->i", sample, sample))
    longest = 3 * np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    sample = sample * (longest / np.maximum(lengths, longest))[:, None]  # a few huge rows must not pick the directions
    # On several threads, BLAS sums in an order that depends on their number.
    with _blas_lock, _controller().limit(limits=1, user_api="blas"):
        basis = _basis(sample, random, threads, widest)
        return basis, _residual_cosine(sample, basis)


def _basis(sample: np.ndarray, random: np.random.Generator, threads: int, widest: int) -> np.ndarray:
    """The (d, width) principal directions, rotated at random so that every column uses the range of int8."""
    dimension = sample.shape[1]
    parts = map_spans(lambda rows: sample[rows].T @ sample[rows], len(sample), 2048, threads)
    covariance = sum(parts, np.zeros((dimension, dimension), np.float32))
    for most in sorted({_FIRST_TRY, widest}):
        variances, directions = _leading(covariance, most, random)
        needed = int(np.searchsorted(np.cumsum(variances), _KEPT_VARIANCE * np.trace(covariance))) + 1
        if needed <= most:
            break
    least = _FIRST_TRY if dimension > WIDEST_SKETCH else 0  # a row that is dear to re-rank is worth more
    width = min(round_up(max(needed, least), _WIDTH_STEP), widest, round_up(dimension, 16))
    rotation = np.linalg.qr(random.standard_normal((width, width)))[0]
    return (directions[:, :width] @ rotation[:dimension]).astype(np.float32)


def _residual_cosine(sample: np.ndarray, basis: np.ndarray) -> float:
    """The cosine to assume between the parts of two near rows that their sketches leave out.

    It is near 0 where that part is noise, and larger where near rows share it. Fitted by least squares on how the
    distances from a row to its neighbours differ among themselves, since only that affects their order.
    """
    if len(sample) < 4 * _NEIGHBOURS or basis.shape[1] >= basis.shape[0]:
        return _USUAL_RESIDUAL_COSINE
    query_numbers = np.arange(0, len(sample), max(1, len(sample) // _TRIAL_ROWS))
    norms, products = np.einsum("ij,ij->i", sample, sample), sample[query_numbers] @ sample.T
    distances = norms - 2 * products
    distances[np.arange(len(query_numbers)), query_numbers] = np.inf
    near = np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    sketches = sample @ basis
    residuals = np.sqrt(np.maximum(norms - np.einsum("ij,ij->i", sketches, sketches), 0), dtype=np.float64)
    left_out = np.take_along_axis(products, near, 1) - np.einsum("id,ijd->ij", sketches[query_numbers], sketches[near])
    lengths = residuals[query_numbers, None] * residuals[near]
    lengths -= lengths.mean(axis=1, keepdims=True)
    spread = np.einsum("ij,ij->i", lengths, lengths)
    slopes = np.einsum("ij,ij->i", lengths, left_out)[spread > 0] / spread[spread > 0]
    return float(np.clip(_NEARER * np.median(slopes), 0, 0.6).round(2)) if len(slopes) else _USUAL_RESIDUAL_COSINE


def _leading(covariance: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At least the `count` largest eigenvalues, or all, and their vectors; by subspace iteration if few."""
    dimension = len(covariance)
    if dimension <= 2 * count:
        variances, directions = np.linalg.eigh(covariance.astype(np.float64))
        return variances[::-1], directions[:, ::-1]
    basis = random.standard_normal((dimension, count + _SPARE_DIRECTIONS), np.float32)
    for _ in range(2):
        basis = np.linalg.qr(covariance @ basis)[0]
    variances, directions = np.linalg.eigh((basis.T @ (covariance @ basis)).astype(np.float64))
    return variances[::-1], basis @ directions[:, ::-1]


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
