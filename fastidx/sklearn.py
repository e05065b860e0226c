"""A scikit-learn transformer that turns rows into the graph of their nearest neighbours."""

# ruff: noqa: E402

import weakref
from typing import Any, Self, TypeAlias

import numpy as np

from fastidx.errors import InputError, import_extra
from fastidx.io.workspaces import Workspace

import_extra("sklearn", "sklearn", "fastidx.sklearn")

import joblib
import scipy.sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

import fastidx
from fastidx._util.checks import whole_number
from fastidx.search.options import DEFAULT_RECALL, checked_recall

__all__ = ["NeighborsTransformer"]

_METRICS = {"euclidean": "l2", "l2": "l2", "cosine": "cosine"}
Graph: TypeAlias = scipy.sparse.csr_matrix | scipy.sparse.csr_array
_MODES = ("distance", "connectivity")


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """An approximate `sklearn.neighbors.KNeighborsTransformer`, with exact distances.

    The index lives in a temporary folder for as long as the fitted transformer does, and is pickled with it.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        Whether the graph holds distances or ones.
    n_neighbors : int, default 5
        The number of neighbours of each row.
    metric : {"euclidean", "l2", "cosine"}, default "euclidean"
        The distance.
    recall : float, default 0.95
        The mean share of the true neighbours to find.
    exact : bool, default False
        Whether to find the whole true answer.
    family : str or Family, default "auto"
        How rows are put into buckets.
    seed : int, default 0
        The seed of the index.
    n_jobs : int, optional
        The number of threads, as joblib counts them. By default every core is used.

    Attributes
    ----------
    n_samples_fit_ : int
        The number of fitted samples.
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
        """Index some rows.

        Parameters
        ----------
        X : array-like or sparse matrix, shape (samples, features)
            The rows.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        Self
            The transformer.

        Raises
        ------
        InputError
            If an option of the transformer cannot be used.
        """
        _check_choice("mode", self.mode, _MODES)
        _check_choice("metric", self.metric, tuple(_METRICS))
        whole_number(self.n_neighbors, "n_neighbors")
        checked_recall(self.recall)
        rows, stored = validate_data(self, X, accept_sparse="csr"), _TemporaryIndex()
        options: dict[str, Any] = {"metric": _METRICS[self.metric], "family": self.family, "seed": self.seed}
        stored.hold(fastidx.build(rows, stored.folder, threads=self._threads(), progress=False, **options))
        self._stored = stored
        self.n_samples_fit_ = self._n_features_out = rows.shape[0]
        return self

    def transform(self, X: Any) -> Graph:
        """Make the graph from rows to their nearest fitted samples.

        Parameters
        ----------
        X : array-like or sparse matrix, shape (queries, features)
            The rows to find neighbours for.

        Returns
        -------
        scipy.sparse.csr_matrix, shape (queries, fitted samples)
            In distance mode a row has one more entry than `n_neighbors`, since a sample finds itself.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.
        InputError
            If there are fewer samples than neighbours.
        """
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> tuple[np.ndarray, np.ndarray] | np.ndarray:
        """Find the nearest fitted samples of some rows.

        Parameters
        ----------
        X : array-like or sparse matrix, shape (queries, features), optional
            The rows to find neighbours for. By default each fitted sample gets its nearest others.
        n_neighbors : int, optional
            The number of neighbours. By default it is that of the transformer.
        return_distance : bool, default True
            Whether to return the distances too.

        Returns
        -------
        tuple of numpy.ndarray, or numpy.ndarray
            The distances and the indices, or the indices alone, each of shape (queries, n_neighbors) and nearest
            first.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.
        InputError
            If there are fewer samples than neighbours.
        """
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

    def kneighbors_graph(self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> Graph:
        """Make the graph from rows to their nearest fitted samples.

        Parameters
        ----------
        X : array-like or sparse matrix, shape (queries, features), optional
            The rows to find neighbours for. By default each fitted sample gets its nearest others.
        n_neighbors : int, optional
            The number of neighbours. By default it is that of the transformer.
        mode : {"connectivity", "distance"}, default "connectivity"
            Whether the graph holds ones or distances.

        Returns
        -------
        scipy.sparse.csr_matrix, shape (queries, fitted samples)
            Each row's entries are nearest first, and distances of zero are stored.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If `fit` has not been called.
        InputError
            If there are fewer samples than neighbours.
        """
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
        own = Workspace()
        self.folder = own.folder / "index"
        self.folder.mkdir()
        self._opened: list[fastidx.Index] = []
        weakref.finalize(self, _remove, own, self._opened)

    def hold(self, index: fastidx.Index) -> None:
        self.index = index
        self._opened.append(index)

    def __reduce__(self) -> tuple[Any, ...]:
        return _TemporaryIndex, (), {file.name: file.read_bytes() for file in sorted(self.folder.iterdir())}

    def __setstate__(self, files: dict[str, bytes]) -> None:
        for name, content in files.items():
            (self.folder / name).write_bytes(content)
        self.hold(fastidx.open(self.folder))


def _remove(own: Workspace, opened: list[fastidx.Index]) -> None:
    for index in opened:
        index.close()  # Windows cannot delete a mapped file
    own.remove()


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
