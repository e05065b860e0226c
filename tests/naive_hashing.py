"""Plain NumPy references for hashing and for sparse and factored rows, written from the definitions."""

import itertools
import math

import numpy as np


def random_factors(rng, rows, shape, rank, dtype=np.float32):
    return [rng.standard_normal((rows, size, rank)).astype(dtype) for size in shape]


def random_cores(rng, rows, shape, inner_ranks, dtype=np.float32):
    ranks = [1, *inner_ranks, 1]
    return [rng.standard_normal((rows, ranks[k], size, ranks[k + 1])).astype(dtype) for k, size in enumerate(shape)]


def cp_dense(factors):
    operands = [item for k, factor in enumerate(factors) for item in (factor.astype(float), [0, k + 2, 1])]
    return np.einsum(*operands, [0, *range(2, len(factors) + 2)])


def tt_dense(cores):
    operands = [item for k, core in enumerate(cores) for item in (core.astype(float), [0, 20 + k, k + 1, 21 + k])]
    return np.einsum(*operands, list(range(len(cores) + 1)))
