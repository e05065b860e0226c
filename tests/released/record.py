"""Records what a release promises: `python tests/released/record.py`, from the root of the repository.

The interface is written anew, and its diff may only add lines. Indexes and pickles are written once for each format
version and never again: they stand for the files that users have.
"""

import inspect
import itertools
import json
import pickle
import tempfile
from pathlib import Path
from unittest import mock

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse

import fastidx
import fastidx.cli
import fastidx.sklearn
from fastidx.store.manifest import FORMAT_VERSION
from fastidx.vectors.sparse import SparseRows

HERE = Path(__file__).parent
ROWS = 2100  # an index of up to 2,048 rows has no calibration
MEMBERS = {
    "Index": None,
    "Hits": ["to_arrow", "counts", "stats"],
    "Hasher": ["codes", "family", "nbytes"],
    "CPTensors": ["factors", "shape", "from_arrow", "to_arrow", "from_tensorly", "to_dense"],
    "TTTensors": ["cores", "shape", "from_arrow", "to_arrow", "from_tensorly", "to_dense"],
    "Projection": ["transform", "nbytes"],
    "NeighborsTransformer": ["fit", "transform", "fit_transform", "kneighbors", "kneighbors_graph"],
}
ONCE_REQUIRED = [
    *(f"fastidx.deduplicate({name})" for name in ("out", "radius")),
    *(f"fastidx.Index.{call}(ids)" for call in ("get", "delete")),
]
MADE_BY_THE_LIBRARY = ("Index", "Hits", "Projection")


def interface():
    """A line for each public name, parameter and command-line option."""
    modules = {fastidx: fastidx.__all__, fastidx.projections: fastidx.projections.__all__}
    for module, names in (modules | {fastidx.sklearn: ["NeighborsTransformer"]}).items():
        for name in names:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:-2])
                continue
            yield from [path] if name in MADE_BY_THE_LIBRARY else parameters(path, value)
            for member in MEMBERS.get(name, []) or [m for m in dir(value) if name in MEMBERS and m[0] != "_"]:
                yield from parameters(f"{path}.{member}", getattr(value, member))
    for name, command in fastidx.cli.commands.commands.items():
        places = itertools.count()
        for option in command.params:
            if isinstance(option, click.Argument):
                yield f"fastidx {name} {option.name.upper()} at {next(places)}"
            else:
                yield from (f"fastidx {name} {flag}" for flag in (*option.opts, *option.secondary_opts))


def parameters(path, value):
    yield path
    for place, parameter in enumerate(inspect.signature(value).parameters.values() if callable(value) else ()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        at = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"{path}({parameter.name}{default}){at}"
        if f"{path}({parameter.name})" in ONCE_REQUIRED:
            yield f"{path}({parameter.name}){at}"


def as_queries(rows):
    if isinstance(rows, np.ndarray):
        return pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    return (SparseRows.from_scipy(rows) if scipy.sparse.issparse(rows) else rows).to_arrow()


def indexes(folder):
    """Yields each small index, with queries for it as an Arrow array."""
    rng = np.random.default_rng(0)

    def vectors(count, dimension=12):
        return pa.FixedSizeListArray.from_arrays(rng.integers(0, 200, count * dimension).astype(np.float32), dimension)

    def table(numbers):
        return pa.table(
            {"name": [f"{n:05d}é" for n in numbers], "tag": [n % 3 for n in numbers], "v": vectors(len(numbers))}
        )

    index = fastidx.build(table(range(2200)), folder / "dense", id_column="name", keep=["tag"])
    index.add(table(range(2150, 2260)), replace=True)
    index.delete([f"{n:05d}é" for n in range(0, 2200, 50)])
    yield index, vectors(8)

    def clustered(*shape):
        return (
            rng.normal(size=(40, *shape))[rng.integers(40, size=ROWS + 8)] * 8 + rng.normal(size=(ROWS + 8, *shape))
        ).round()

    def built(name, rows, **options):
        return fastidx.build(rows[8:], folder / name, **options), as_queries(rows[:8])

    def sparse(columns, density):
        return scipy.sparse.random_array((ROWS + 8, columns), density=density, rng=rng, dtype=np.float32).tocsr()

    yield built("tables", clustered(12).astype("f2"), family=fastidx.Family("cs-e2lsh", tables=4), metric="cosine")
    yield built("means", clustered(24).astype("i1"), family="srp")
    wide = np.tile(clustered(12).astype("i1"), 175)  # so that git can compress it
    yield built("wide", wide, family=fastidx.Family("cross-polytope", tables=2), metric="dot")
    yield built("bits", np.packbits(clustered(128) > 0, axis=1), metric="hamming")
    yield built("sparse", sparse(60, 0.1), family="cs-srp")
    yield built("sets", sparse(500, 0.01), metric="jaccard")
    yield built("cp", fastidx.CPTensors([clustered(size, 2).astype("f4") for size in (4, 3, 5)]), family="cp-srp")
    cores = [clustered(*shape).astype("f4") for shape in [(1, 4, 2), (2, 5, 1)]]
    yield built("tt", fastidx.TTTensors(cores), family="tt-e2lsh")
    rows = (rng.normal(size=(2208, 96)) * np.geomspace(30, 2, 96)).astype("i1")
    with mock.patch("fastidx.ivf.spilling._LEAST_GAIN", 0):  # rows that gain from it would be too many
        index = fastidx.build(rows[8:], folder / "spilled", family=fastidx.Family("voronoi", buckets=800))
    assert index.info()["tables"] == 2
    yield index, as_queries(rows[:8])
    index, queries = built("graph", clustered(12).astype("i1"), graph=True)
    index.add(index.get(range(40))["vector"].combine_chunks().flatten().to_numpy().reshape(40, 12) + np.int8(1))
    index.delete([3, 4])
    yield index, queries

    index = fastidx.build(table(range(60)), folder / "updated", id_column="name", keep=["tag"])
    index.update({"id": ["00003é", "00007é"], "tag": [0.5, None], "note": ["new", "column"]})
    yield index, vectors(8)
    index = fastidx.build(table(range(60)), folder / "tagged", id_column="name", keep=["tag"])
    index.update({"id": "00003é", "tag": 9})
    index.tag("first")
    index.delete(where="tag = 1")
    index.compact()
    yield index, vectors(8)

    words = [
        "Straße",
        "café",
        "ＷＩＮＥ",
        "red",
        "東京",
        "2024",
        "incomprehensibilities",
        "дом",
        "a",
        "the",
        "of",
        "tea",
    ]
    texts = [", ".join(rng.choice(words, rng.integers(4, 14))) for _ in range(68)]
    for encoder in "shingles:2", "letters", "bm25":
        rows = pa.table({"text": [*texts[8:], "?!"]})
        yield fastidx.build(rows, folder / encoder.partition(":")[0], encoder=encoder, keep="text"), pa.array(texts[:8])
    sets = sparse(30, 0.3)
    with tempfile.TemporaryDirectory() as scratch:
        fastidx.deduplicate(
            sets[8:68], f"{scratch}/kept.parquet", radius=0.1, metric="jaccard", seen=folder / "unlisted"
        )
    yield fastidx.open(folder / "unlisted"), as_queries(sets[:8])


def kept_values(index):
    """What the kept columns hold in the newest version, which has no name, and at each tag."""
    versions = {"": index} | {tag: fastidx.open(index.path, tag=tag) for tag in index.info()["tags"]}
    return {
        tag: own.get(where="id is not null", columns=own.info()["keep"]).to_pydict() for tag, own in versions.items()
    }


def record_indexes(folder):
    for index, queries in indexes(folder):
        name, queries = index.path.name, pa.table({"text" if index.info()["text"] else "vector": queries})
        pq.write_table(queries, folder / f"{name}.queries.parquet")
        searches = [{"exact": True}, {}, {"probes": 6, "rerank": 30}]
        answers = [index.search(queries, 5, **options) for options in searches]
        expected = [
            {"options": options, "ids": hits.ids.tolist(), "distances": hits.distances.tolist()}
            for options, hits in zip(searches, answers, strict=True)
        ]
        kept = {"kept": kept_values(index)} if name in ("updated", "tagged") else {}
        (folder / f"{name}.json").write_text(json.dumps({"rows": len(index), "searches": expected} | kept) + "\n")
        (index.path / "write.lock").unlink(missing_ok=True)


def answer(thing, rows):
    """What an object says about some (n, 12) rows, as an array."""
    if isinstance(thing, fastidx.Index):
        return thing.search(rows, 3, exact=True).distances
    if isinstance(thing, fastidx.Hits):
        return np.concatenate([thing.ids, thing.distances, thing.counts, thing.to_arrow()["distance"]], axis=None)
    if isinstance(thing, fastidx.Family):
        thing = fastidx.Hasher(thing, 12)
    if isinstance(thing, fastidx.Hasher):
        return thing.codes(rows)
    if isinstance(thing, fastidx.sklearn.NeighborsTransformer):
        return thing.transform(rows).toarray()
    return thing.transform(rows) if hasattr(thing, "transform") else thing.to_dense()


def record_pickles(folder):
    """One of each public class, with its answer. The index is named by a path relative to `folder`."""
    rng, projections = np.random.default_rng(0), fastidx.projections
    rows = rng.normal(size=(ROWS, 12)).astype("f4")
    index = fastidx.build(rows, folder / "index")
    (index.path / "write.lock").unlink(missing_ok=True)
    index.path = Path("index")
    things = {
        "index": index,
        "hits": index.search(rows[:2], 3),
        "family": fastidx.Family("cs-srp", tables=2, hashes=3),
        **{name: fastidx.Hasher(name, 12, seed=1) for name in ("hcs-e2lsh", "fast-cross-polytope")},
        **{kind: getattr(projections, kind)(12, 4) for kind in ("CP", "TRP", "CountSketch", "Gaussian", "Hadamard")},
        "HigherOrderCountSketch": projections.HigherOrderCountSketch(12, 4),
        "TT": projections.TT(12, 4, 2),
        "CPTensors": fastidx.CPTensors([rng.normal(size=(2, size, 2)) for size in (4, 3)]),
        "TTTensors": fastidx.TTTensors([rng.normal(size=(2, *shape)) for shape in [(1, 4, 2), (2, 3, 1)]]),
        "NeighborsTransformer": fastidx.sklearn.NeighborsTransformer().fit(rows),
    }
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps((thing, rows[:2], answer(thing, rows[:2]))))


if __name__ == "__main__":
    (HERE / "interface.txt").write_text("".join(f"{line}\n" for line in sorted(interface())))
    if not (target := HERE / f"format-{FORMAT_VERSION}").exists():
        record_indexes(target)
    if not (target := HERE / f"pickles-{FORMAT_VERSION}").exists():
        record_pickles(target)
