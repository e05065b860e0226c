"""Each projection as its (dimension, outputs) matrix, built in float64 from the definition and a state's arrays."""

import functools
import math

import numpy as np


def gaussian(state):
    return state["matrix"].astype(np.float64)


def _sketch_matrix(signed_slots, size):
    matrix = np.zeros((len(signed_slots), size))
    matrix[np.arange(len(signed_slots)), signed_slots // 2] = np.where(signed_slots % 2, -1, 1)
    return matrix


def count_sketch(state):
    return np.hstack([_sketch_matrix(table, state["size"]) for table in state["signed_slots"]])


def higher_order_count_sketch(state):
    ends = np.cumsum(state["modes"])[:-1]
    tables = [map(_sketch_matrix, np.split(table, ends), state["sizes"]) for table in state["signed_slots"]]
    return np.hstack([functools.reduce(np.kron, matrices) for matrices in tables])


def cp(state):
    weights = state["weights"].astype(np.float64).reshape(-1, state["rank"], state["size"])
    product, *factors = np.split(weights, np.cumsum(state["modes"])[:-1])
    for factor in factors:
        product = (product[:, None] * factor).reshape(-1, *factor.shape[1:])
    return product.sum(axis=1)


def tt(state):
    weights, size = state["weights"].astype(np.float64), state["size"]
    product = np.ones((1, 1, size))
    for mode, length in enumerate(state["modes"], 1):
        left, right = product.shape[1], 1 if mode == len(state["modes"]) else state["rank"]
        core, weights = np.split(weights, [length * left * right])
        product = np.einsum("pao,iabo->pibo", product, core.reshape(length, left, right, size)).reshape(-1, right, size)
    return product[:, 0]


def hadamard(state):
    length = state["signs"].shape[-1]
    indices = np.arange(length, dtype=np.int32)
    columns = []
    for stacks, samples in zip(state["signs"], state["samples"], strict=True):
        for stack, rounds in enumerate(stacks):
            sampled = samples[stack * length : (stack + 1) * length]
            matrix = rounds[-1][:, None] * _hadamard_entries(indices, sampled)
            for signs in rounds[-2::-1]:
                matrix = signs[:, None] * (_hadamard_entries(indices, indices) @ matrix) / math.sqrt(length)
            columns.append(matrix)
    return np.hstack(columns) / math.sqrt(state["size"])


def _hadamard_entries(rows, columns):
    return 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & columns) % 2)


_MATRICES = {
    "gaussian": gaussian,
    "count-sketch": count_sketch,
    "higher-order-count-sketch": higher_order_count_sketch,
    "cp": cp,
    "trp": cp,
    "tt": tt,
    "hadamard": hadamard,
}


def project(state, rows):
    """Dropping the matrix's last rows is the same as padding the input with zeros."""
    dimension = math.prod(state["shape"])
    return np.asarray(rows, np.float64).reshape(-1, dimension) @ _MATRICES[state["kind"]](state)[:dimension]
