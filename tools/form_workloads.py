"""Makes the workloads of sparse rows, bits and factored tensors, from those of `tools.workloads`.

python -m tools.form_workloads OUT_DIR [NAME ...]

OUT_DIR/NAME gets base.arrow and queries.arrow, each with the column `vector`, and metric.txt.

tfidf-words    about 115,000 × 44,000: TF-IDF of the words of WordNet's definitions
tfidf-triples  about 85,000 × 11,000: TF-IDF of the letter triples of the names that WordNet defines
signs          about 115,000 × 384 bits: the signs of `sentences`
fashion-cp     the images of `fashion`, 28 × 28, as CP tensors of rank 4
fashion-tt     the same images, 4 × 7 × 7 × 4, as tensor trains of ranks 4, 6 and 4
patches-cp     the images of `patches`, 64 × 64 × 3, as CP tensors of rank 8
patches-tt     the same images as tensor trains of ranks 8 and 3
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather

from fastidx import CPTensors, TTTensors
from tools import workloads

_AT_ONCE = 2000

Split = tuple[pa.Array, pa.Array]  # base, queries


def tfidf(texts: list[str], **options: Any) -> Split:
    from sklearn.feature_extraction.text import TfidfVectorizer

    rows = TfidfVectorizer(dtype=np.float32, **options).fit_transform(texts)
    rows.sort_indices()

    def column(part: Any) -> pa.Array:
        lists = [
            pa.LargeListArray.from_arrays(part.indptr.astype(np.int64), items) for items in (part.indices, part.data)
        ]
        dimension = np.full(part.shape[0], part.shape[1], np.int32)
        return pa.StructArray.from_arrays([dimension, *lists], ["dimension", "indices", "values"])

    base, queries = workloads.held_out(np.arange(len(texts)), len(texts))
    return column(rows[base]), column(rows[queries])


def tfidf_words(out: Path) -> Split:
    return tfidf(list(workloads.glossary(out / "packages")))


def tfidf_triples(out: Path) -> Split:
    names = sorted({name.lower() for name in workloads.glossary(out / "packages").values()})
    return tfidf(names, analyzer="char_wb", ngram_range=(3, 3))


def derived(name: str, convert: Callable[[np.ndarray], pa.Array], out: Path) -> Split:
    workloads.ensure(out, name)
    base, queries = (np.load(out / name / f"{part}.npy", mmap_mode="r") for part in ("base", "queries"))
    return pa.concat_arrays([convert(base[at : at + _AT_ONCE]) for at in range(0, len(base), _AT_ONCE)]), convert(
        queries
    )


def signs(rows: np.ndarray) -> pa.Array:
    packed = np.packbits(rows > 0, axis=1)
    return pa.FixedSizeListArray.from_arrays(packed.reshape(-1), packed.shape[1])


def truncated(matrices: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """(the leading left singular vectors of each matrix, the matrix in that basis)."""
    if matrices.shape[-2] > matrices.shape[-1]:
        left = np.linalg.svd(matrices, full_matrices=False)[0][..., :rank]
    else:  # several times as quick
        left = np.linalg.eigh(matrices @ matrices.swapaxes(-1, -2))[1][..., : -rank - 1 : -1]
    return left, left.swapaxes(-1, -2) @ matrices


def as_train(shape: tuple[int, ...], ranks: tuple[int, ...], rows: np.ndarray) -> pa.Array:
    """By the TT-SVD of Oseledets, "Tensor-Train Decomposition"."""
    rest, cores = rows.reshape(len(rows), 1, -1), []
    for size, rank in zip(shape, ranks, strict=False):
        left, rest = truncated(rest.reshape(len(rows), rest.shape[1] * size, -1), rank)
        cores.append(left.reshape(len(rows), -1, size, rank))
    return TTTensors([*cores, rest[..., None]]).to_arrow()


def as_cp(shape: tuple[int, ...], rank: int, rows: np.ndarray) -> pa.Array:
    """The truncated SVD along the first mode. With a third mode, each term's matrix is cut down to rank 1."""
    first, rest = truncated(rows.reshape(len(rows), shape[0], -1), rank)
    if len(shape) == 2:
        return CPTensors([first, rest.swapaxes(1, 2)]).to_arrow()
    third, second = truncated(rest.reshape(len(rows), rank, *shape[1:]).swapaxes(2, 3), 1)
    return CPTensors([first, second[:, :, 0].swapaxes(1, 2), third[..., 0].swapaxes(1, 2)]).to_arrow()


def _from(name: str, convert: Callable[..., pa.Array], *settings: Any) -> Callable[[Path], Split]:
    return functools.partial(derived, name, functools.partial(convert, *settings))


WORKLOADS = {
    "tfidf-words": (tfidf_words, "cosine"),
    "tfidf-triples": (tfidf_triples, "cosine"),
    "signs": (_from("sentences", signs), "hamming"),
    "fashion-cp": (_from("fashion", as_cp, (28, 28), 4), "l2"),
    "fashion-tt": (_from("fashion", as_train, (4, 7, 7, 4), (4, 6, 4)), "l2"),
    "patches-cp": (_from("patches", as_cp, (64, 64, 3), 8), "l2"),
    "patches-tt": (_from("patches", as_train, (64, 64, 3), (8, 3)), "l2"),
}


def ensure(out: Path, name: str) -> None:
    (make, metric), folder = WORKLOADS[name], out / name
    if not (folder / "metric.txt").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for part, column in zip(("base", "queries"), make(out.resolve()), strict=True):
            table = pa.table({"vector": column})
            pyarrow.feather.write_feather(table, folder / f"{part}.arrow", "uncompressed", chunksize=len(table))
        (folder / "metric.txt").write_text(metric)  # last, since it marks the workload as finished


def main() -> None:
    workloads.make_named(__doc__, WORKLOADS, ensure)


if __name__ == "__main__":
    main()
