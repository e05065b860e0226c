"""A scikit-learn transformer that turns rows into the graph of their nearest neighbours."""

# ruff: noqa: E402
from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastidx.errors import InputError, import_extra

import_extra("sklearn", "sklearn", "fastidx.sklearn")

import joblib
import scipy.sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

import fastidx
from fastidx._util.checks import whole_number
from fastidx.query.search import DEFAULT_RECALL, checked_recall

__all__ = ["NeighborsTransformer"]

_METRICS = {"euclidean": "l2", "l2": "l2", "cosine": "cosine"}
_MODES = ("distance", "connectivity")


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """An approximate `sklearn.neighbors.KNeighborsTransformer`, with exact distances. docs/sklearn.md has the options.

    The index lives in a temporary folder for as long as the fitted transformer does, and is pickled with it.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = "euclidean",
        recall: float = DEFAULT_RECALL,
        exact: bool = False,
        family: fastidx.Family | str = "auto",
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.recall = recall
        self.exact = exact
        self.family = family
        self.seed = seed
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of X: (samples, features), dense or sparse."""
        _check_choice("mode", self.mode, _MODES)
        _check_choice("metric", self.metric, tuple(_METRICS))
        whole_number(self.n_neighbors, "n_neighbors")
        checked_recall(self.recall)
        rows, stored = validate_data(self, X, accept_sparse="csr"), _TemporaryIndex()
        options: dict[str, Any] = {"metric": _METRICS[self.metric], "family": self.family, "seed": self.seed}
        stored.index = fastidx.build(rows, stored.folder, threads=self._threads(), progress=False, **options)
        self._stored = stored
        self.n_samples_fit_ = self._n_features_out = rows.shape[0]
        return self

    def transform(self, X: Any) -> Any:
        """A CSR graph (queries, fitted samples). In distance mode a row has one more entry: a sample finds itself."""
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """(distances, indices), each (queries, n_neighbors), nearest first. Without X, of each sample's others."""
        check_is_fitted(self)
        k = whole_number(self.n_neighbors if n_neighbors is None else n_neighbors, "n_neighbors")
        queries = None if X is None else validate_data(self, X, accept_sparse="csr", reset=False)
        if k > self.n_samples_fit_ - (X is None):
            raise InputError(
                f"{k} neighbours cannot be found among n_samples_fit = {self.n_samples_fit_}: lower n_neighbors"
            )
        index = self._stored.index
        options: dict[str, Any] = {"recall": self.recall, "exact": self.exact, "threads": self._threads()}
        if queries is None:
            graph = index.knn_graph(k, progress=False, **options)
            distances, indices = (np.array(graph[name]).reshape(-1, k) for name in ("distance", "neighbor"))
        else:
            hits = index.search(queries, k, **options)
            distances, indices = hits.distances, hits.ids
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> Any:
        """A CSR graph (queries, fitted samples) of ones or distances. Rows are nearest first, and zeros are stored."""
        _check_choice("mode", mode, _MODES)
        distances, indices = self.kneighbors(X, n_neighbors)
        values = distances.reshape(-1) if mode == "distance" else np.ones(indices.size)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        wants_arrays = get_config().get("sparse_interface") == "sparray"
        csr = scipy.sparse.csr_array if wants_arrays else scipy.sparse.csr_matrix
        return csr((values, indices.reshape(-1), starts), shape=(len(indices), self.n_samples_fit_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _threads(self) -> int | None:
        return None if self.n_jobs is None else joblib.effective_n_jobs(self.n_jobs)


class _TemporaryIndex:
    """An index in a folder that goes when this object does. It pickles as the bytes of its files."""

    index: fastidx.Index

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="fastidx-"))
        weakref.finalize(self, _remove, self.folder, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        return _TemporaryIndex, (), {file.name: file.read_bytes() for file in sorted(self.folder.iterdir())}

    def __setstate__(self, files: dict[str, bytes]) -> None:
        for name, content in files.items():
            (self.folder / name).write_bytes(content)
        self.index = fastidx.open(self.folder)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's folder alone
        shutil.rmtree(folder, ignore_errors=True)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
