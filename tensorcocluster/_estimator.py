"""The scikit-learn estimator."""

import dataclasses
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from ._arrays import Array, Floats, library
from ._fit.blocks import observed_counts
from ._fit.hierarchy import Hierarchy, other_level
from ._fit.labels import find_labels
from ._fit.notices import give_notices
from ._fit.paths import disagreements, fitted_path
from ._fit.request import read_request
from ._fit.selection import planned_stages, select
from ._fit.standard import require_room_to_fit
from ._fit.tree import Tree
from ._input.data import Data, read_data
from ._input.options import MAX_ITER, TOLERANCE, read_flag, read_level, read_options
from ._input.weights import read_weights
from ._path.result import SolutionPath
from ._problem.graph import Graph
from ._solve.progress import StageBar
from ._solve.solution import Solution
from ._weights import as_matrices

_SOLVING = ("q", "solver", "tol", "max_iter", "engine", "n_threads", "progress")
_ON_DEMAND = ("path_", "scores_", "_hierarchies", "_observed")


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
    ordered : int, str or list of them, optional
        The modes whose clusters are runs of neighbouring slices, such as times, doses or positions.
    weights : list or dict, optional
        As for `solve`. By default they are adapted to the data.
    selection : {"auto", "holdout"}, default "auto"
        "auto" chooses each mode's clusters from a tree of its own. "holdout" then chooses λ by the
        error on a tenth of the entries, held out. "bic" is another name for "auto".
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
        The relative duality gap that certifies the result. It is NaN, with a warning, if no λ gives
        the clusters; `block_means_` are then the data's own means.
    path_ : SolutionPath
        The path on `weights_`, traced with ``exact=False`` when it is first needed. With `lam` it
        has that one point.
    scores_ : numpy.ndarray
        The score of each point of `path_`; lower is better. It is the error on the held-out
        entries, or else the disagreement with the automatic clusters, from 0 to about 1.
    n_iter_ : int
        The iterations of the final solve, or 1 where the optimum has a closed form.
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
        ordered: Any = None,
        weights: Any = None,
        selection: str = "auto",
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
        self.ordered = ordered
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"ordered": None, **state})  # an older pickle lacks it

    def fit(self, X: Any, y: Any = None) -> Self:
        """Co-cluster X, which is anything that `solve` takes. `y` is ignored.

        A SciPy sparse matrix stays sparse, unless you give `lam`, `weights` or a `selection`.
        """
        data = read_data(X, stays_sparse=True, check_size=require_room_to_fit)
        parameters = self.get_params(deep=False)
        request = read_request(parameters, data)
        solving = {name: parameters[name] for name in _SOLVING} | {"q": request.q}
        options = read_options(library(data.values), **solving)
        with StageBar(options, planned_stages(request)):
            selected = select(data, request, options)
        give_notices(selected, data, options.tol)
        # The pictures and the path need the data later, so keep what the caller cannot change.
        values = data.values
        if library(values) in ("numpy", "torch"):
            values = values.copy() if library(values) == "numpy" else values.clone()
        is_automatic = selected.found is not None and request.graphs is None
        self._keep(
            selected.solution, as_matrices(selected.graphs), values, solving,
            path_=selected.path, scores_=selected.scores,
            _hierarchies=selected.found.hierarchies if selected.found and is_automatic else {},
        )  # fmt: skip
        return self

    def _keep(
        self,
        solution: Solution,
        weights: list[Any],
        values: Array,
        solving: dict[str, Any] | None,
        **known: Any,
    ) -> None:
        """`known` has those attributes of `_ON_DEMAND` that need not be computed, or None."""
        self._solution, self.weights_ = solution, weights
        self._values, self._solving = values, solving
        for name in _ON_DEMAND:
            self.__dict__.pop(name, None)
        self.__dict__.update({name: value for name, value in known.items() if value is not None})
        self.mode_labels_, self.labels_ = solution.labels, solution.labels[0]
        self.n_clusters_, self.block_means_ = solution.n_clusters, solution.block_means
        self.lam_, self.gap_, self.n_iter_ = solution.lam, solution.gap, max(solution.n_iter, 1)
        self.n_features_in_ = int(np.prod([len(labels) for labels in solution.labels[1:]]))
        self.__dict__.pop("feature_names_in_", None)
        columns = solution._names.indexes[1] if solution._names.container == "frame" else [None]
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.asarray(columns, dtype=object)

    def _data(self) -> Data:
        return dataclasses.replace(read_data(self._values, True), names=self._solution._names)

    def _graphs(self) -> list[Graph]:
        return read_weights(self.weights_, self._solution._names, self._solution._shape)

    @cached_property
    def path_(self) -> SolutionPath:
        check_is_fitted(self)
        assert self._solving is not None
        options = read_options(library(self._values), **self._solving)
        return fitted_path(
            self._data(), self._graphs(), self._solving["q"], options, self._solution
        )

    @cached_property
    def scores_(self) -> Floats:
        return disagreements(self.path_, self.mode_labels_, self._graphs())

    @cached_property
    def _hierarchies(self) -> dict[int, Hierarchy]:
        """A model of format 1 has no trees, so grow them from its data if it has those."""
        if self._values is None or self.weights is not None or self.lam is not None:
            return {}
        modes = [mode for mode, matrix in enumerate(self.weights_) if matrix is not None]
        return find_labels(self._data(), modes, [None] * len(self.weights_), ()).hierarchies

    @cached_property
    def _observed(self) -> Array:
        if self._values is None:
            raise ValueError(
                "observed=True needs the data, and a file of format 1 from a Dask array has none. "
                "Fit the model again."
            )
        return observed_counts(self._data(), self.mode_labels_)

    def _tree(self, mode: int) -> Tree:
        if mode in self._hierarchies:
            return self._hierarchies[mode].on_slices
        return Tree(self.path_.linkage(mode), self._graphs()[mode])

    @property
    def centroids_(self) -> Any:
        check_is_fitted(self)
        return dataclasses.replace(self._solution).centroids  # a copy, so that no cache is left

    def linkage(self, mode: Any = 0) -> np.ndarray:
        """Return the tree that a mode's clusters were chosen from, in SciPy's linkage format.

        The height is the λ at which two branches fuse when the mode is clustered alone, and owes
        nothing to the chosen labels. A cluster is mostly one branch, but slices may have moved
        between clusters after the cut. With your own `weights` or `lam`, and for an unclustered
        mode, it is the tree of `path_`.

        Parameters
        ----------
        mode : int or str, default 0
            A mode, by number or dimension name.
        """
        check_is_fitted(self)
        return self._tree(self._solution._names.mode(mode, "mode")).linkage.copy()

    def cut(self, mode: Any, k: int) -> np.ndarray:
        """Return labels for exactly `k` clusters of a mode, without a refit.

        At the fitted count they are the fitted labels. Other levels merge or split those along
        `linkage`, so all levels are nested.

        Parameters
        ----------
        mode : int or str
            A mode, by number or dimension name.
        k : int
            From 1 to the length of the mode.
        """
        check_is_fitted(self)
        number = self._solution._names.mode(mode, "mode")
        labels = self.mode_labels_[number]
        k = read_level(k, mode, len(labels))
        if k == self.n_clusters_[number]:
            return labels.copy()
        return other_level(self._tree(number), labels, k)

    def named_labels(self) -> tuple[Any, ...]:
        """Return one pandas Series of labels a mode, indexed by the names of its slices."""
        check_is_fitted(self)
        return self._solution.named_labels()

    def block_table(self, *, observed: bool = False) -> Any:
        """Return a pandas DataFrame with a row for each block: its clusters, mean and size.

        Parameters
        ----------
        observed : bool, default False
            Add a column of that name, with the number of observed entries. Where it is 0, the
            mean is a guess from the other blocks.
        """
        check_is_fitted(self)
        counts = self._observed if read_flag("observed", observed) else None
        return self._solution._names.block_table(self.mode_labels_, self.block_means_, counts)
