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
    dense = cores[0].astype(float)[:, 0]
    for core in cores[1:]:
        dense = np.einsum("n...a,naib->n...ib", dense, core.astype(float))
    return dense[..., 0]


def sign_codes(values):
    return (values > 0).astype(int)


def cell_codes(values, offsets, width):
    return np.floor((values + offsets) / width).astype(int)


def vertex_codes(values):
    """(..., dimension) to the number of the nearest of +e_0, -e_0, +e_1, ..."""
    return vertex_scores(values).argmax(axis=-1)


def vertex_scores(values):
    return np.stack([values, -values], axis=-1).reshape(*values.shape[:-1], -1)


def sign_collision(angle):
    return 1 - angle / math.pi


def cell_collision(distance, width):
    c = width / distance
    return 1 - math.erfc(c / math.sqrt(2)) - 2 * (1 - math.exp(-c * c / 2)) / (c * math.sqrt(2 * math.pi))


def vertex_collision(rng, angle, dimension, trials):
    """By simulation: Gx and Gy are Gaussian vectors whose coordinates have the correlation cos(angle)."""
    first, other = rng.standard_normal((2, trials, dimension))
    return np.mean(vertex_codes(first) == vertex_codes(first * math.cos(angle) + other * math.sin(angle)))


def unit_pair(rng, dimension, angle):
    first, other = np.linalg.qr(rng.standard_normal((dimension, 2)))[0].T
    return np.array([first, first * math.cos(angle) + other * math.sin(angle)])


def sign_costs(value):
    """What each code that a probe may use costs."""
    return {int(value > 0): 0, int(value <= 0): abs(value)}


def cell_costs(position):
    cell = math.floor(position)
    return {cell: 0, cell - 1: position - cell, cell + 1: cell + 1 - position}


def vertex_costs(values):
    scores = vertex_scores(values)
    return dict(enumerate(scores.max() - scores))


def label(table, codes, multipliers):
    bucket = sum(int(code) * int(multiplier) for code, multiplier in zip(codes, multipliers, strict=True))
    return table << 48 | bucket % 2**48


def bucket_costs(costs, multipliers):
    """The cost of every bucket by key, from the costs of the codes of each hash of each table."""
    return {
        label(table, codes, multipliers[table]): sum(cost[code] for cost, code in zip(hashes, codes, strict=True))
        for table, hashes in enumerate(costs)
        for codes in itertools.product(*hashes)
    }
