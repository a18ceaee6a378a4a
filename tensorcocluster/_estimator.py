"""The scikit-learn estimator."""

import dataclasses
import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from ._arrays import Floats, library
from ._input.data import Data, read_data
from ._input.options import (
    MAX_ITER,
    TOLERANCE,
    read_choice,
    read_count,
    read_number,
    read_options,
    read_seed,
)
from ._input.weights import read_weights
from ._path.result import SolutionPath
from ._problem.graph import Graph
from ._selection import Request, at_given_lam, choose
from ._solve.solution import Solution
from ._solve.task import Task
from ._weights import as_matrices, default_graphs


class ConvexCoClustering(ClusterMixin, BaseEstimator):
    """Find the clusters along every mode of a tensor, choosing the weights and λ.

    The automatic result is a certified optimum of the convex problem:
    ``solve(X, model.lam_, weights=model.weights_)`` returns the same labels.

    Parameters
    ----------
    n_clusters : int, list or dict, optional
        Exactly how many clusters to find: one count a mode, with None where it is free, or a dict
        by mode number or dimension name. A bare integer counts mode 0.
    lam : float, optional
        Fix λ, and so fit ``solve(X, lam, weights=weights)``. Not together with `n_clusters`.
    modes : int, str or list of them, optional
        The modes to cluster, by number or dimension name. The default is all that have weights.
    weights : list or dict, optional
        As for `solve`. By default they are adapted to the data.
    selection : {"bic", "holdout"}, default "bic"
        Choose λ by an information criterion, or by the error on a tenth of the entries, held out.
    random_state : int or numpy.random.Generator, default 0
        Seeds the choice of held-out entries. Nothing else is random.
    q, solver, tol, max_iter, engine, n_threads, progress
        As for `solve`.

    Attributes
    ----------
    mode_labels_ : tuple of numpy.ndarray
        One integer array a mode, numbered by first appearance.
    labels_ : numpy.ndarray
        The labels of mode 0.
    n_clusters_ : tuple of int
        One count a mode.
    block_means_ : array
        The fitted value of each block, of shape `n_clusters_`.
    centroids_ : array
        Those values in the shape and container of X.
    lam_ : float
        The chosen λ.
    weights_ : list
        The weights that go with it.
    gap_ : float
        The relative duality gap that certifies the result. It is NaN if no λ gave the clusters,
        so that they had to be cut from a tree; `block_means_` are then the data's own means.
    path_ : SolutionPath
        The candidates, traced with ``exact=False``. With `lam` it has that one point.
    scores_ : numpy.ndarray
        The score of each point of `path_`; lower is better.
    n_iter_ : int
        The iterations of the final solve.
    n_features_in_ : int
        The number of entries in a slice of mode 0.

    Examples
    --------
    >>> import tensorcocluster as tcc
    >>> X, truth = tcc.datasets.make_checkerbox((30, 20, 20), (3, 2, 4), noise=2, random_state=0)
    >>> model = tcc.ConvexCoClustering().fit(X)
    >>> model.n_clusters_
    (3, 2, 4)
    >>> bool((model.labels_ == truth[0]).all())
    True
    """

    def __init__(
        self,
        n_clusters: Any = None,
        *,
        lam: float | None = None,
        modes: Any = None,
        weights: Any = None,
        selection: str = "bic",
        random_state: Any = 0,
        q: float = 2,
        solver: str = "auto",
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
        engine: str = "auto",
        n_threads: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.lam = lam
        self.modes = modes
        self.weights = weights
        self.selection = selection
        self.random_state = random_state
        self.q = q
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.engine = engine
        self.n_threads = n_threads
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        accepts = tags.input_tags
        accepts.allow_nan = accepts.sparse = accepts.three_d_array = True
        return tags

    def _read_counts(self, data: Data, modes: list[int]) -> list[int | None]:
        asked, shape = self.n_clusters, data.values.shape
        if asked is None or isinstance(asked, numbers.Number):
            asked = {0: asked}
        counts = [
            c if c is None else read_count("n_clusters", c)
            for c in data.names.by_mode(asked, "n_clusters")
        ]
        for mode, count in enumerate(counts):
            if count and count > shape[mode]:
                # scikit-learn's checks look for the words in brackets.
                raise ValueError(
                    f"n_clusters asks for {count} clusters of mode {mode}, which has only "
                    f"{shape[mode]} slices (n_samples={shape[0]}). Ask for at most {shape[mode]}."
                )
            if count and mode not in modes:
                raise ValueError(
                    f"n_clusters has a count for mode {mode}, which `modes` or `weights` leaves "
                    "unclustered. Use None for it, or cluster it."
                )
        if any(counts) and self.lam is not None:
            raise ValueError("lam and n_clusters each settle the result. Give only one of them.")
        return counts

    def _read_request(self, data: Data) -> Request:
        modes, graphs = data.names.modes(self.modes), None
        if self.weights is not None:
            given = read_weights(self.weights, data)
            if self.modes is not None and (bare := [j for j in modes if not given[j].clustered]):
                raise ValueError(f"modes includes mode {bare[0]}, but weights has None for it.")
            modes = [mode for mode in modes if given[mode].clustered]
            graphs = [
                g if mode in modes else Graph.unclustered(g.n) for mode, g in enumerate(given)
            ]
        selection = read_choice("selection", self.selection, ("bic", "holdout"))
        counts, q = self._read_counts(data, modes), read_number("q", self.q, 1)
        return Request(modes, counts, graphs, q, selection, read_seed(self.random_state))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Co-cluster X, which is anything that `solve` takes. `y` is ignored."""
        data = read_data(X)
        request = self._read_request(data)
        options = read_options(
            library(data.values), tol=self.tol, max_iter=self.max_iter, engine=self.engine,
            n_threads=self.n_threads, progress=self.progress, q=request.q, solver=self.solver,
        )  # fmt: skip
        if self.lam is None:
            choice = choose(data, request, options)
        else:
            lam = read_number("lam", self.lam, 0)
            graphs = request.graphs or default_graphs(data, request.modes)
            choice = at_given_lam(Task(data, graphs, request.q, options), lam)
        # The pictures show the data, so keep a copy that the caller cannot change. The arrays of
        # the other libraries may be too large to copy.
        values = data.values.copy() if library(data.values) == "numpy" else data.values
        self._keep(choice.solution, as_matrices(choice.graphs), choice.path, choice.scores, values)
        return self

    def _keep(
        self,
        solution: Solution,
        weights: list[Any],
        path: SolutionPath,
        scores: Floats,
        values: Any,
    ) -> None:
        self._solution, self._values = solution, values
        self.weights_, self.path_, self.scores_ = weights, path, scores
        self.mode_labels_, self.labels_ = solution.labels, solution.labels[0]
        self.n_clusters_, self.block_means_ = solution.n_clusters, solution.block_means
        self.lam_, self.gap_, self.n_iter_ = solution.lam, solution.gap, max(solution.n_iter, 1)
        self.n_features_in_ = int(np.prod([len(labels) for labels in solution.labels[1:]]))
        self.__dict__.pop("feature_names_in_", None)
        columns = solution._names.indexes[1] if solution._names.container == "frame" else [None]
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.asarray(columns, dtype=object)

    @property
    def centroids_(self) -> Any:
        check_is_fitted(self)
        return dataclasses.replace(self._solution).centroids  # a copy, so that no cache is left

    def named_labels(self) -> tuple[Any, ...]:
        """Return one pandas Series of labels a mode, indexed by the names of its slices."""
        check_is_fitted(self)
        return self._solution.named_labels()

    def block_table(self) -> Any:
        """Return a pandas DataFrame with a row for each block: its clusters, mean and size."""
        check_is_fitted(self)
        return self._solution.block_table()
