"""Draws skewed collections: topics of any size and rank, tight clumps, copies and uneven norms."""

from typing import NamedTuple

import numpy as np

QUERIES = 200  # of each kind


class Mixture(NamedTuple):
    metric: str
    form: str  # dense, sparse or bits
    parts: list  # of rows: the first is built, and the others are added if it `drifts`
    queries: dict  # by the kind of row that they are near
    drifts: bool
    graph: bool

    @property
    def rows(self):
        return np.vstack(self.parts)


def topic(random, width, rank, spread=1.0, noise=0.05, offset=0.0):
    """What draws rows like embeddings: a signal of low rank around a centre, and a little noise."""
    axes, centre = random.normal(size=(rank, width)) / rank**0.5, offset * random.normal(size=width)

    def draw(count):
        rows = random.standard_normal((count, rank)) @ axes + noise * random.standard_normal((count, width))
        return (centre + spread * rows).astype(np.float32)

    return draw


def clump(random, centre, spread):
    return lambda count: (centre + spread * random.standard_normal((count, len(centre)))).astype(np.float32)


def _between(random, least, most):
    return float(np.exp(random.uniform(np.log(least), np.log(most))))


def drawn(seed, rows=20_000):
    random = np.random.default_rng(seed)
    form = random.choice(["dense"] * 4 + ["sparse", "bits"])
    metrics = {"dense": ["l2", "cosine", "dot"], "sparse": ["l2", "cosine", "dot", "jaccard"]}
    metric = str(random.choice(metrics.get(form, ["hamming", "jaccard"])))
    width, unevenness = int(random.choice([64, 128, 256, 384])), random.choice([0, 0, 0.3, 1])
    common = topic(random, width, round(_between(random, 3, 24)), noise=_between(random, 0.02, 0.3))
    kinds = {"common": (common, rows)}
    for number in range(random.integers(1, 4)):
        rank, size = round(_between(random, 2, 60)), round(_between(random, 30, rows / 5))
        spread, offset = random.choice([1, _between(random, 0.1, 3)]), random.choice([0, 0, 1])
        kinds[f"topic {number}: {size} rows of rank {rank}"] = topic(random, width, rank, spread, 0.05, offset), size
    size, spread = round(_between(random, 30, rows / 10)), _between(random, 0.001, 0.3)
    kinds[f"clump: {size} rows within {spread:.2g}"] = clump(random, common(1)[0], spread), size
    is_positive = form == "dense" and random.random() < 0.25

    def shaped(values, is_row=True):
        if form == "bits":
            return np.packbits(values > 0, axis=1)
        if form == "sparse":
            values = np.where(values > np.quantile(values, 0.9, axis=1, keepdims=True), values, 0)
        values = np.abs(values) if is_positive and is_row else values
        return (values * np.exp(unevenness * random.standard_normal((len(values), 1)))).astype(np.float32)

    parts = [shaped(draw(size)) for draw, size in kinds.values()]
    copies = round(_between(random, 2, rows / 4))
    parts[0][random.choice(rows, copies, replace=False)] = parts[0][0]
    queries = {name: shaped(draw(QUERIES), metric != "dot") for name, (draw, _) in kinds.items()}
    if form == "sparse":
        queries["short"] = queries["common"] * 0
        for query in queries["short"]:
            query[random.choice(width, 4, replace=False)] = 0.1 + random.random(4)
    graph = form == "dense" and metric != "dot" and random.random() < 0.5
    return Mixture(metric, str(form), parts, queries, random.random() < 0.4, bool(graph))
