"""Fits centroids by k-means on sketches, and puts them under a tree so that a row need not meet them all."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fastidx._util.state import State
from fastidx._util.threads import map_spans
from fastidx.arrays import BLOCK_ROWS, WIDEST_BEAM, Blocks, Sketches, Tree
from fastidx.kernels.cpu.encode.centroids import add_to_centroids, assign
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.encode.quantize import quantize

FANOUT = 40  # the mean children of a node: more of them lose fewer rows, and cost more scores [peers]
_WIDEST_ROOT = 768  # a query's beam would meet about this many anyway [peers]
_NODE_ROUNDS, _TRAINING_NODE_ROUNDS = 4, 2  # build time against rows that go astray [peers]
_BEAMS, _TRAINING_BEAM = (4, 6, 9, 14, WIDEST_BEAM), 6  # the same trade [peers]
_MOST_ASTRAY = 0.04  # of the rows. Those lie between clusters, and are the hardest to find already [recall]


def k_means(
    batches: Iterable[Sketches], count: int, spherical: bool, random: np.random.Generator, threads: int, decay: float
) -> tuple[Sketches, np.ndarray]:
    """(centroids, the labels of the last batch), by one round on each batch. The first has `count` rows or more.

    A centroid is the mean of the rows that it has had, where those of a round before weigh `decay` times as much.
    If `spherical`, it is as long as its rows: the short mean of a loose bucket would attract every query.
    """
    for number, batch in enumerate(batches):
        if not len(batch.codes):
            return sketched(np.zeros((1, batch.codes.shape[1]), np.float32)), np.empty(0, np.int64)
        if not number:
            seeds = batch.pick(random.choice(len(batch.codes), count, replace=False))
            centroids = seeds.codes * seeds.scales[:, None]
            sums, weights, lengths = np.zeros_like(centroids), np.zeros(count), np.zeros(count)
        labels = _labels(
            grow_tree([sketched(centroids)], spherical, random, threads, _TRAINING_NODE_ROUNDS), batch, threads
        )
        sums *= decay
        add_to_centroids(batch, labels, sums)
        weights = divisors = decay * weights + np.bincount(labels, minlength=count)
        if spherical:
            own = np.sqrt(np.maximum(batch.norms - batch.residuals**2, 0))
            lengths = decay * lengths + np.bincount(labels, own, count)
            divisors = np.sqrt(np.einsum("ij,ij->i", sums, sums)) * weights / np.maximum(lengths, 1e-30)
        np.divide(sums, divisors.astype(np.float32)[:, None], out=centroids, where=divisors[:, None] > 1e-30)
    return sketched(centroids), labels


def grow_tree(
    tables: list[Sketches], spherical: bool, random: np.random.Generator, threads: int, rounds: int = _NODE_ROUNDS
) -> Tree:
    """A tree over each table's centroids, which are equally many. Each level is k-means on the one below."""
    counts = [len(tables[0].codes)]
    while counts[-1] > _WIDEST_ROOT:
        counts.append(counts[-1] // FANOUT)
    nodes: list[Blocks] = [None] * len(tables)  # type: ignore[list-item]
    for root, children in enumerate(tables):
        numbers = np.arange(counts[0]) + root * counts[0]
        for count in counts[1:]:
            parents, labels = k_means([children] * rounds, min(count, len(numbers)), spherical, random, threads, 0)
            used, sizes = np.unique(labels, return_counts=True)
            groups = np.split(np.argsort(labels, kind="stable"), sizes.cumsum()[:-1])
            nodes += [to_blocks(children, group, numbers[group]) for group in groups]
            children, numbers = parents.pick(used), np.arange(len(nodes) - len(used), len(nodes))
        nodes[root] = to_blocks(children, np.arange(len(numbers)), numbers)
    bounds = np.cumsum([0, *(len(node.scales) // BLOCK_ROWS for node in nodes)])
    return Tree(Blocks(*map(np.concatenate, zip(*nodes, strict=True))), bounds, len(counts), _TRAINING_BEAM)


def with_fitted_beam(tree: Tree, rows: Sketches) -> Tree:
    """With the narrowest beam that takes nearly all these rows where a far wider one does."""
    best = assign(tree._replace(beam=3 * WIDEST_BEAM), 0, rows)
    narrower = (tree._replace(beam=beam) for beam in _BEAMS[:-1])
    fitting = (tree for tree in narrower if np.count_nonzero(assign(tree, 0, rows) != best) <= _MOST_ASTRAY * len(best))
    return next(fitting, tree._replace(beam=WIDEST_BEAM))


def leaf_slots(tree: Tree) -> np.ndarray:
    """The slots of the first table's centroids, depth first, so that near ones tend to come together."""
    nodes = np.zeros(1, np.int64)
    for _ in range(tree.levels):
        slots = np.concatenate([np.arange(*BLOCK_ROWS * tree.bounds[node : node + 2]) for node in nodes.tolist()])
        slots = slots[np.isfinite(tree.centroids.biases[slots])]
        nodes = tree.centroids.positions[slots]
    return slots


def tree_state(tree: Tree) -> State:
    return {"levels": tree.levels, "beam": tree.beam, "bounds": tree.bounds, **tree.centroids._asdict()}


def tree_from_state(state: State) -> Tree:
    return Tree(Blocks(*(state[field] for field in Blocks._fields)), state["bounds"], state["levels"], state["beam"])


def _labels(tree: Tree, rows: Sketches, threads: int) -> np.ndarray:
    return np.concatenate(
        map_spans(lambda span: assign(tree, 0, rows.pick(span))[:, 0], len(rows.codes), 2048, threads)
    )


def sketched(centroids: np.ndarray) -> Sketches:
    sketches = Sketches.empty(*centroids.shape)
    quantize(centroids, np.zeros(len(centroids), np.float32), sketches)
    return sketches
