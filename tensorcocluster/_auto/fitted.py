"""What a fitted estimator keeps, and what it works out from that when it is first needed."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._convex.engines import can_run
from .._convex.options import Options, read_options
from .._convex.path.result import SolutionPath
from .._convex.solve.solution import Solution
from .._core.arrays import Array, Floats, Integers, library
from .._core.clustering.grow import Hierarchy, Tree, connected_level, other_level
from .._core.graph import Graph
from .._core.linkage import slice_order
from .._input.covariates import Covariates
from .._input.data import Data, reread
from .._input.weights import read_weights
from . import earlier_releases
from .embed import embed
from .levels import Levels, levels_of
from .normalize import Normalized, Recipe, Step, in_own_units, normalized
from .predict.classifier import Classifier, make_classifier
from .predict.embedding import Principal, principal_embedding
from .solutions.blocks import observed_counts
from .solutions.paths import disagreements, fitted_path
from .summary.descriptions import striking_blocks

_ON_DEMAND = ("path_", "scores_", "_hierarchies", "_observed")

# A saved mode with more clusters than this, such as a long unclustered one, keeps its embedding
# and not its classifier, which would compare every slice with every cluster. Nor has it `Levels`,
# which compare all clusters with each other.
MANY_CLUSTERS = 1000
Result = TypeVar("Result")


class Fitted(BaseEstimator):
    """The state behind `ConvexCoClustering`. Its attributes' names are in released pickles."""

    _known: dict[tuple[str, int | None], Any]
    """Findings by kind and mode. The "recipe" is for all modes, and so has None."""
    _covariates: Covariates = MappingProxyType({})
    _levelled: Sequence[int] = ()
    """The modes that have `Levels`. The others are cut along their trees, as all were up to 0.4."""

    def __dir__(self) -> list[str]:
        """List the attributes that are computed on demand, which scikit-learn would compute."""
        is_fitted = "_solution" in vars(self)
        return [
            name
            for name in object.__dir__(self)
            if (is_fitted if name in (*_ON_DEMAND, "centroids_") else hasattr(self, name))
        ]

    def _get_fitted_attr_html(self, *arguments: Any, **keywords: Any) -> Any:
        """scikit-learn's display evaluates all that `dir` lists, so show it only what is known."""
        known = SimpleNamespace(**vars(self))
        table = BaseEstimator._get_fitted_attr_html(known, *arguments, **keywords)
        table.estimator_class = type(self)
        return table

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_solution" in state:
            state["_known"] = self._findings()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(earlier_releases.updated_state(state))

    def _findings(self) -> dict[tuple[str, int | None], Any]:
        """Return what a file or a pickle keeps, after learning what `predict` and `cut` need.

        A saved model then answers the same in every release, however the fit's rules change.
        """
        modes = range(len(self.weights_))
        # Pickling must not start work on a cluster, since Dask itself may be the caller.
        can_learn = self._values is not None and library(self._values) != "dask"
        for mode in modes if can_learn else ():
            has_few = self.n_clusters_[mode] <= MANY_CLUSTERS
            with contextlib.suppress(MemoryError):  # a model that cannot predict can still be saved
                self._levels(mode)
                (self._classifier if has_few else self._principal)(mode, "Saving")
        known = dict(self._known)
        for mode in modes:
            if ("classifier", mode) in known:
                known.pop(("principal", mode), None)
        return known

    def _keep(
        self,
        solution: Solution,
        weights: list[Any],
        values: Array,
        solving: dict[str, Any] | None,
        steps: Sequence[Step],
        connected: Iterable[int],
        **known: Any,
    ) -> None:
        """`known` has those attributes of `_ON_DEMAND` that need not be computed, or None."""
        self._solution, self.weights_, self.normalize_ = solution, weights, list(steps)
        self._values, self._solving, self._known = values, solving, {}
        self._connected, self._has_earlier_rules = sorted(connected), False
        for name in _ON_DEMAND:
            self.__dict__.pop(name, None)
        self.__dict__.update({name: value for name, value in known.items() if value is not None})
        self.mode_labels_, self.labels_ = solution.labels, solution.labels[0]
        self.n_clusters_, self.block_means_ = solution.n_clusters, solution.block_means
        self.lam_, self.gap_, self.n_iter_ = solution.lam, solution.gap, max(solution.n_iter, 1)
        self.labels_proved_ = solution.labels_proved
        self.n_features_in_ = math.prod(map(len, solution.labels[1:]))
        self.__dict__.pop("feature_names_in_", None)
        is_table = len(solution.labels) == 2 and solution._names.container != "xarray"
        columns = solution._names.indexes[1] if is_table else None
        if columns is not None and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.asarray(columns, dtype=object)

    def _mode(self, mode: Any) -> int:
        check_is_fitted(self)
        return self._solution._names.mode(mode, "mode")

    @property
    def _clustered(self) -> list[int]:
        return [mode for mode, matrix in enumerate(self.weights_) if matrix is not None]

    def _data(self, purpose: str) -> Data:
        if self._values is None:
            raise ValueError(
                f"{purpose} needs the fitted data, and this model's file has none, because they "
                "were a Dask array. Fit the model again, and use it before you save it."
            )
        return replace(reread(self._values, self._solution._names), covariates=self._covariates)

    def _normalized(self, purpose: str) -> Normalized:
        """Return what was clustered. It is as large as X, and so is made again for each use."""
        data = self._data(purpose)
        if ("recipe", None) in self._known:
            return normalized(data, *self._recipe())
        learn = earlier_releases.normalized_as_before if self._has_earlier_rules else normalized
        clustered = learn(data, self.normalize_)
        self._known["recipe", None] = clustered.recipe
        return clustered

    def _recipe(self) -> Recipe:
        if not self.normalize_:
            return Recipe()
        return self._known.get(("recipe", None)) or self._normalized("Normalising").recipe

    def _striking_blocks(self) -> list[str]:
        if self._values is None:
            return []
        tensor = in_own_units(self._data("summary"), self._recipe())
        runs = self._modes_in_runs(self._solution)
        return striking_blocks(self._solution, tensor, bool(self.normalize_), runs)

    def _graphs(self) -> list[Graph]:
        return read_weights(self.weights_, self._solution._names, self._solution._shape)

    @property
    def _is_automatic(self) -> bool:
        """Whether heuristics chose the clusters, and no solver. Only such a fit grows trees."""
        is_convex = self.weights is not None or self.lam is not None or self.selection == "ebic"
        return bool(vars(self).get("_hierarchies")) or not is_convex

    @property
    def _is_path_built(self) -> bool:
        """Whether `path_` is on weights that were built from the clusters, and so proves nothing.

        Clusters of normalised data get such weights too, unless their own path was scored.
        """
        is_scored = self.selection in ("ebic", "holdout") and self.n_clusters is None
        is_tied = bool(vars(self).get("normalize_")) and self.lam is None and not is_scored
        return self._is_automatic or is_tied

    def _options(self, solving: Mapping[str, Any]) -> Options:
        """A saved model may be opened on a machine that lacks the engine of its fit."""
        engine = solving["engine"] if can_run(solving["engine"]) else "auto"
        return read_options(self._values, **{**solving, "engine": engine})

    @cached_property
    def path_(self) -> SolutionPath:
        check_is_fitted(self)
        assert self._solving is not None
        data, q, options = self._data("path_"), self._solving["q"], self._options(self._solving)
        return fitted_path(data, self._graphs(), q, options, self._solution, self._is_path_built)

    @cached_property
    def scores_(self) -> Floats:
        return disagreements(self.path_, self.mode_labels_, self._graphs())

    @cached_property
    def _hierarchies(self) -> dict[int, Hierarchy]:
        if self._values is None or not self._is_automatic:
            return {}
        return earlier_releases.missing_trees(self._data("The tree"), self._clustered)

    @cached_property
    def _observed(self) -> Array:
        return observed_counts(self._data("observed=True"), self.mode_labels_)

    def _tree(self, mode: int) -> Tree:
        if mode in self._hierarchies:
            return self._hierarchies[mode].on_slices
        return Tree(self.path_.linkage(mode), self._graphs()[mode])

    def _has_tree(self, mode: int) -> bool:
        n = self._solution._shape[mode]
        if n == 1 or self.weights_[mode] is None:
            return False
        if mode in self._hierarchies:
            return True
        return len(self.path_) > 1 and self.path_.n_clusters[:, mode].min() < n

    def _connectivity(self, mode: int) -> Graph | None:
        """Return the graph that a mode's clusters are connected in. Its weights have its edges."""
        if mode in self._connected:
            return self._graphs()[mode].unweighted()
        return Graph.chain(self._solution._shape[mode]) if self._is_ordered(mode) else None

    def _is_ordered(self, mode: int) -> bool:
        graph = self._tree(mode).graph if mode in self._hierarchies else self._graphs()[mode]
        return graph.follows_order and graph.n > 2

    def _modes_in_runs(self, solution: Solution) -> list[int]:
        """Return the ordered modes that a solution cuts into two or more runs of neighbours."""
        return [
            mode
            for mode in self._clustered
            if solution.n_clusters[mode] > 1
            and (np.diff(solution.labels[mode]) >= 0).all()
            and self._is_ordered(mode)
        ]

    def _levels(self, mode: int) -> Levels | None:
        def compute() -> Levels:
            clustered = self._normalized("cut")
            embedded = embed(clustered, [mode])
            # A classifier will need the same embedding, so keep its part of that now.
            if ("classifier", mode) not in self._known:
                data = self._data("cut")
                self._once(
                    "principal", mode, lambda: principal_embedding(data, clustered, embedded)
                )
            return levels_of(embedded.embeddings[mode], self.mode_labels_[mode])

        return self._once("levels", mode, compute) if mode in self._levelled else None

    def _fewest(self, mode: int) -> int:
        """Return the fewest clusters of a cut, since none spans two pieces of a graph."""
        graph = self._connectivity(mode)
        return graph.contract(self.mode_labels_[mode]).n_pieces if graph else 1

    def _cut(self, mode: int, count: int) -> Integers:
        labels = self.mode_labels_[mode]
        if count == self.n_clusters_[mode]:
            return labels.copy()
        if graph := self._connectivity(mode):
            return connected_level(self._tree(mode), graph, labels, count)
        if levels := self._levels(mode):
            if count <= levels.most:
                return levels.labels(count)
            labels = levels.finest
        return other_level(self._tree(mode), labels, count)

    def _merges(self, mode: int) -> Floats | None:
        """Return the tree in which `cut` merges the fitted clusters, if it is not `_tree`."""
        levels = self._levels(mode) if self.n_clusters_[mode] > 2 else None
        return levels.linkage(self.mode_labels_[mode]) if levels else None

    def _order(self, mode: int) -> Integers:
        follows_tree = self._has_tree(mode) and not self._is_ordered(mode)
        tree = self._tree(mode).linkage if follows_tree else None
        return slice_order(self.mode_labels_[mode], tree, self._merges(mode))

    def _once(self, kind: str, mode: int, compute: Callable[[], Result]) -> Result:
        if (kind, mode) not in self._known:
            self._known[kind, mode] = compute()
        return self._known[kind, mode]  # type: ignore[no-any-return]

    def _knows_slices(self, mode: int) -> bool:
        return self._values is not None or ("classifier", mode) in self._known

    def _principal(self, mode: int, purpose: str) -> Principal:
        def compute() -> Principal:
            clustered = self._normalized(purpose)
            if self._has_earlier_rules:
                embedded = earlier_releases.embedded_as_before(clustered, mode)
            else:
                embedded = embed(clustered, [mode])
            return principal_embedding(self._data(purpose), clustered, embedded)

        return self._once("principal", mode, compute)

    def _classifier(self, mode: int, purpose: str) -> Classifier:
        def compute() -> Classifier:
            principal = self._principal(mode, purpose)
            return make_classifier(self._data(purpose), self._solution, principal)

        return self._once("classifier", mode, compute)
