"""The scikit-learn estimator."""

import dataclasses
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin, OneToOneFeatureMixin
from sklearn.utils import TransformerTags
from sklearn.utils._set_output import _SetOutputMixin
from sklearn.utils.validation import check_is_fitted

from .._convex.options import MAX_ITER, TOLERANCE, read_options
from .._convex.solve.progress import StageBar
from .._convex.weights import as_matrices
from .._core.arrays import library
from .._input.alignment import aligned
from .._input.data import Data, read_data
from .._input.names import import_extra
from .._input.options import read_against, read_flag, read_level
from .fitted import MANY_CLUSTERS
from .judged import Judged
from .normalize import require_room_to_fit, warn_of_new_codes
from .notices import give_notices, warn_of_idle_arguments
from .predict.features import block_features, feature_names
from .request import read_request, solving_of
from .selection import planned_stages, select
from .summary.effects import marker_table
from .summary.notes import covariate_notes, ratings_notes, result_notes, stability_notes
from .summary.summary import ModeReport, Summary, summarise


# It takes only the base of `TransformerMixin`, so that a subclass may still list that mixin first.
class ConvexCoClustering(ClusterMixin, _SetOutputMixin, Judged):
    """Find the clusters along every mode of a tensor, and how many there are.

    It normalises X, and chooses each mode's clusters by heuristics: a mixture where the data are
    means plus noise, and otherwise a consensus of several methods, the convex tree among them.
    `evidence` tests whether they are real. With ``selection="ebic"``, `weights` or `lam` it solves
    the convex problem instead. It then proves the objective, and where it can the clusters too.

    Parameters
    ----------
    n_clusters : int, list or dict, optional
        How many clusters to find: one count a mode, with None where it is free, or a dict by mode
        number or dimension name. A bare integer counts mode 0. For a `range`, as in
        ``{0: range(8, 17)}``, it takes the best supported count. With `weights` or "ebic" the
        counts are sought as by `solve_for`, which warns if no λ gives them.
    min_cluster_size : int, list or dict, optional
        The fewest slices in a cluster: one number for every clustered mode, or one a mode. Smaller
        clusters join their nearest, or are filled up where `n_clusters` needs them. With the
        convex problem it limits the choice of λ. It is an error if it cannot be met.
    lam : float, sequence or dict, optional
        Fix λ, and so fit ``solve(X, lam, weights=weights)``. Not together with `n_clusters`.
    modes : int, str or list of them, optional
        The modes to cluster, by number or dimension name. The default is all that have weights.
    ordered : int, str or list of them, optional
        The modes whose clusters are runs of neighbouring slices, such as times, doses or positions.
    connectivity : dict, optional
        From a mode to an adjacency matrix of its slices, such as pixels or brain regions. It need
        not be symmetric. Each cluster of that mode is connected in it; `ordered` is a chain.
    weights : list or dict, optional
        As for `solve`. By default they are adapted to the data.
    normalize : "auto", None, str or list, default "auto"
        What is taken out of X before its clusters are sought. "auto" looks for codes for missing,
        unequal totals, gains, gross errors, heavy tails, unlike units and slices' own levels, but
        takes nothing out with `lam`, `weights` or "ebic". A method of `normalize`, or a list of
        methods or (method, mode) pairs, is applied in order.
    selection : {"auto", "ebic", "holdout"}, default "auto"
        "auto" chooses each mode's clusters as above. "ebic" solves the convex problem on `weights`,
        by default ``fusion_weights(X)``, at the λ with the least extended BIC.
        "holdout" chooses λ by the error on a tenth of the entries, held out.
    random_state : int or numpy.random.Generator, default 0
        Seeds the choice of held-out entries. Nothing else depends on it.
    q, solver, tol, max_iter, engine, n_threads, progress
        As for `solve`. The automatic fit runs no solver, and warns if given one of the first five.

    Attributes
    ----------
    mode_labels_ : tuple of numpy.ndarray
        One integer array a mode, numbered by first appearance.
    labels_ : numpy.ndarray
        The labels of mode 0.
    n_clusters_ : tuple of int
        One count a mode.
    normalize_ : list of (method, mode)
        The steps that were applied. Passed back as `normalize`, they give the same labels.
    block_means_ : array
        The fitted value of each block, in the units of X and of shape `n_clusters_`.
    centroids_ : array
        Those values in the shape and container of X.
    lam_, weights_ : float, list
        A convex problem whose optimum has these clusters: ``solve(X, lam_, weights=weights_)``
        returns them. The automatic fit builds it afterwards, as it could for nearly any clusters.
        After a search for `n_clusters`, each mode's weights are scaled by its own λ over `lam_`.
    gap_ : float
        The relative duality gap for that problem, which says nothing of how good the clusters are.
        It is NaN, with a warning, if no λ gives them; `block_means_` are then the data's own means.
    labels_proved_ : bool
        Whether the labels are proved to be those of the convex problem's exact optimum, as by
        `prove_labels` of `solve`. That is tried where it costs little beside the search for λ. With
        `normalize`, the problem is that of the normalised data. It is False for an automatic fit.
    path_ : SolutionPath
        The path on `weights_`. The one that "ebic" chose from is exact, and any other is traced
        with ``exact=False``, if need be on first use. With `lam` it has that one point. Where
        "ebic", or "holdout" on your weights, scored the path of normalised data, it is that path.
    scores_ : numpy.ndarray
        The score of each point of `path_`; lower is better. It is the eBIC, the error on the
        held-out entries, or else the disagreement with the fit's clusters, from 0 to about 1.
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
        min_cluster_size: Any = None,
        lam: Any = None,
        modes: Any = None,
        ordered: Any = None,
        connectivity: Any = None,
        weights: Any = None,
        normalize: Any = "auto",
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
        self.min_cluster_size = min_cluster_size
        self.lam = lam
        self.modes = modes
        self.ordered = ordered
        self.connectivity = connectivity
        self.weights = weights
        self.normalize = normalize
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
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        return tags

    def _parameters(self) -> dict[str, Any]:
        """Return this class's parameters. `get_params` would list only those of a subclass."""
        defaults = ConvexCoClustering().get_params()
        return {name: getattr(self, name, default) for name, default in defaults.items()}

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Co-cluster X.

        A sparse matrix that is mostly zeros stays sparse, and so does a large tensor that is nearly
        all zeros, unless you give `lam`, `weights` or a `selection`.

        Parameters
        ----------
        X : array-like
            Anything that `solve` takes.
        y : None
            Ignored.
        covariates : Series, table, array or dict, optional
            What is known of the slices of mode 0 and is not to be clustered on, with a row for each
            slice. A dict has such a table for each of several modes. Text, categories and booleans
            are batches, and numbers are linear terms. Named rows are matched by name. Their effects
            are taken out after the steps of `normalize`.

        Examples
        --------
        >>> import numpy as np
        >>> import tensorcocluster as tcc
        >>> X, (rows, _) = tcc.datasets.make_checkerbox((60, 20), 3, noise=0.3, random_state=0)
        >>> labs = np.repeat(["north", "south"], 30)
        >>> X[labs == "south"] += np.linspace(-5, 5, 20)
        >>> bool((tcc.ConvexCoClustering().fit(X, covariates=labs).labels_ == rows).all())
        True
        """
        data = read_data(
            X, stays_sparse=True, check_size=require_room_to_fit, covariates=covariates
        )
        parameters = self._parameters()
        request = read_request(parameters, data)
        solving = solving_of(parameters, request)
        options = read_options(data.values, **solving)
        warn_of_idle_arguments(request, solving)
        with StageBar(options, planned_stages(request)):
            selected = select(data, request, options)
        give_notices(selected, data, request, options.tol)
        # The pictures and the path need the data later, so keep what the caller cannot change.
        values = data.values
        if library(values) != "dask":  # a JAX array cannot change, but may be donated
            values = values.clone() if library(values) == "torch" else values.copy()
        is_automatic = selected.found is not None and request.graphs is None
        connected = [j for j, graph in request.task.connectivity.items() if not graph.is_chain]
        self._keep(
            selected.solution, as_matrices(selected.graphs), values, solving, selected.steps,
            connected, path_=selected.path, scores_=selected.scores,
            _hierarchies=selected.found.hierarchies if selected.found and is_automatic else {},
        )  # fmt: skip
        self._covariates = data.covariates
        self._levelled = [
            mode
            for mode in self._hierarchies
            if mode not in request.task.connectivity
            and data.shape[mode] > 2
            and self.n_clusters_[mode] <= MANY_CLUSTERS
        ]
        for mode, each in selected.found.clusters.items() if selected.found else ():
            other_counts, supports = each.assessment
            self._known["other_counts", mode] = np.array(other_counts, np.int64)
            if supports is not None:
                self._known["support", mode] = np.array(sorted(supports.items()))
        return self

    @property
    def centroids_(self) -> Any:
        check_is_fitted(self)
        return dataclasses.replace(self._solution).centroids  # a copy, so that no cache is left

    def linkage(self, mode: Any = 0) -> np.ndarray:
        """Return a mode's convex clustering tree, in SciPy's linkage format.

        For an automatic fit it is the tree of the mode alone. It owes nothing to the chosen labels,
        so a cluster need not be one branch, and its heights have no units. With your own `weights`
        or `lam`, with "ebic", and for an unclustered mode, it is the tree of `path_`, and a height
        is the λ at which two branches fuse.

        Parameters
        ----------
        mode : int or str, default 0
            A mode, by number or dimension name.
        """
        return self._tree(self._mode(mode)).linkage.copy()

    def cut(self, mode: Any, k: int) -> np.ndarray:
        """Return labels for exactly `k` clusters of a mode, without a refit.

        At the fitted count they are the fitted labels. Other levels merge or split those, so all
        levels are nested. With a `connectivity` their clusters are connected too.

        For an automatic fit they are about as good as a refit with `n_clusters`, and the first call
        for a mode takes up to about one fit. Any other model is cut along `linkage`.

        Parameters
        ----------
        mode : int or str
            A mode, by number or dimension name.
        k : int
            From 1 to the length of the mode.
        """
        number = self._mode(mode)
        k = read_level(k, mode, len(self.mode_labels_[number]))
        if k < self.n_clusters_[number] and k < (least := self._fewest(number)):
            raise ValueError(
                f"k={k} is below the {least:,} pieces of the connectivity of mode={mode!r}, and no "
                "cluster spans two. Ask for at least that many."
            )
        return self._cut(number, k)

    def plausible_counts(self, mode: Any = 0) -> list[int]:
        """Return the fitted count of a mode, and up to two others, the best supported first.

        Their clusters differ in earnest from the fitted ones, and from each other. Plain blocks and
        pure noise have no others, and nor has a model with `lam` or from a release before 0.3.
        Look at one with `cut`, or fit again with it as `n_clusters`.

        Parameters
        ----------
        mode : int or str, default 0
            A mode, by number or dimension name.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((60, 20), 3, noise=0.3, random_state=0)
        >>> tcc.ConvexCoClustering().fit(X).plausible_counts(0)
        [3]
        """
        number = self._mode(mode)
        fitted, others = self.n_clusters_[number], self._known.get(("other_counts", number), ())
        return [fitted, *(int(count) for count in others if count != fitted)]

    def _new_slices(self, X: Any, mode: int, covariates: Any) -> Data:
        data = read_data(X, stays_sparse=True, check_size=require_room_to_fit, may_be_empty=True)
        return aligned(
            data, self._solution._names, self._solution._shape, mode, covariates, self._covariates
        )

    def predict(
        self, X: Any, mode: Any = 0, *, reject: bool = False, covariates: Any = None
    ) -> np.ndarray:
        """Return the cluster of each new slice of a mode. A fitted slice gets its fitted label.

        Parameters
        ----------
        X : array-like
            Raw, like the fitted data, but for the length of `mode`. It may have missing entries.
            Names and named dimensions may come in any order.
        mode : int or str, default 0
            The mode that the new slices are of, by its number in the fitted data or its name.
        reject : bool, default False
            Give −1 to a slice that is far from every cluster, or has no observed entry.
        covariates : Series, table, array or dict, optional
            Those of the new slices, which are needed if the fit had some for this mode. A batch
            that the fit did not see is treated as an average one, with a warning.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, (rows, _) = tcc.datasets.make_checkerbox((60, 20), 3, noise=0.3, random_state=0)
        >>> model = tcc.ConvexCoClustering().fit(X[:50])
        >>> bool((model.predict(X[50:]) == rows[50:]).all())
        True
        >>> model.predict(X[:1] + 50, reject=True)
        array([-1])
        """
        number, reject = self._mode(mode), read_flag("reject", reject)
        data, fitted = self._new_slices(X, number, covariates), self.mode_labels_[number]
        classifier = self._classifier(number, "predict")
        warn_of_new_codes(data, classifier.embedding.recipe.codes)
        return classifier.predict(data, fitted, reject)

    def score(self, X: Any, y: Any = None, *, covariates: Any = None) -> float:
        """Return how well the clusters describe new slices of mode 0. Higher is better.

        It is their mean log-likelihood under a mixture of the clusters' fitted slices plus white
        noise. It is in normalised units, and compares models with the same data and `normalize_`.
        `y` is ignored, and `covariates` are as for `predict`.
        """
        data = self._new_slices(X, self._mode(0), covariates)
        return self._classifier(0, "score").log_likelihood(data, self._solution)

    def transform(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Return each slice of mode 0 as its means over the blocks of the other modes.

        They are means of the observed entries after `normalize_`, as it was learnt in the fit. A
        block with no observed entry gets the fitted slices' mean, so there is never a NaN.

        Parameters
        ----------
        X, covariates
            As for `predict`.

        Returns
        -------
        numpy.ndarray
            A row for each slice, and a column for each of `get_feature_names_out`. `set_output`
            makes it a table.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((60, 20, 10), (3, 4, 2), noise=0.3, random_state=0)
        >>> model = tcc.ConvexCoClustering().fit(X[:50])
        >>> model.transform(X[50:]).shape, model.get_feature_names_out()[1]
        ((10, 8), 'mode_1_cluster0__mode_2_cluster1')
        """
        data = self._new_slices(X, self._mode(0), covariates)
        classifier = self._classifier(0, "transform")
        warn_of_new_codes(data, classifier.embedding.recipe.codes)
        return block_features(data, classifier, self._solution)

    def fit_transform(self, X: Any, y: Any = None, *, covariates: Any = None) -> np.ndarray:
        """Do `fit`, and return `transform` of the same X and covariates."""
        # A subclass may have its own `transform`, which takes no covariates.
        given = {} if covariates is None else {"covariates": covariates}
        return self.fit(X, y, **given).transform(X, **given)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return a name for each column of `transform`. The last mode's cluster changes fastest.

        `input_features` is only checked against the fitted names, as scikit-learn expects.
        """
        check_is_fitted(self)
        if input_features is not None:
            OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return feature_names(self._solution, self._clustered)

    def to_tucker(self) -> Any:
        """Return `centroids_` as TensorLy's `TuckerTensor`, as `Solution.to_tucker` does."""
        check_is_fitted(self)
        return self._solution.to_tucker()

    def _clustered_mode(self, mode: Any, wanted: str) -> int:
        if (number := self._mode(mode)) not in self._clustered:
            raise ValueError(
                f"mode={mode!r} was left unclustered, so it has no {wanted}. Use one of "
                f"{self._clustered}, or include it in `modes`."
            )
        return number

    def evidence(self, mode: Any = 0) -> Any:
        """Return a pandas DataFrame that says how far each cluster of a mode can be trusted.

        The first call for a mode takes five fits, of the same kind as the model's own.

        Parameters
        ----------
        mode : int or str, default 0
            A clustered mode, by number or dimension name.

        Returns
        -------
        pandas.DataFrame
            One row a cluster. ``size`` counts its slices. ``stability`` is its mean Jaccard index
            with its best match in refits on three fifths of the slices; under 0.6 is poor.
            ``p_value`` is small if a valley in the density parts it from the clusters next to
            it, and is 1 where there is nothing to test.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((60, 20), 3, noise=0.3, random_state=0)
        >>> evidence = tcc.ConvexCoClustering().fit(X).evidence(0)
        >>> evidence["stability"].tolist(), bool(evidence["p_value"].max() < 0.001)
        ([1.0, 1.0, 1.0], True)
        """
        number = self._clustered_mode(mode, "evidence")
        pandas = import_extra("pandas", "pandas", "evidence")
        columns = {
            "size": np.bincount(self.mode_labels_[number]),
            "stability": self._stabilities(number),
            "p_value": self._p_values(number, "evidence"),
        }
        return pandas.DataFrame(columns).rename_axis("cluster")

    def slice_table(self, mode: Any = 0) -> Any:
        """Return a pandas DataFrame with a row for each slice of a mode, by name.

        Parameters
        ----------
        mode : int or str, default 0
            A mode, by number or dimension name.

        Returns
        -------
        pandas.DataFrame
            ``cluster`` is the label. ``confidence`` is near 1 deep within the cluster, 0.5 at its
            border, less beyond that, and 0 with no observed entry. ``position`` is the place in
            the pictures, and ``observed`` the share of the entries that is not missing.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((60, 20), 3, noise=0.3, random_state=0)
        >>> list(tcc.ConvexCoClustering().fit(X).slice_table(1).columns)
        ['cluster', 'confidence', 'position', 'observed']
        """
        number, pandas = self._mode(mode), import_extra("pandas", "pandas", "slice_table")
        classifier, names = self._classifier(number, "slice_table"), self._solution._names
        columns = {
            "cluster": self.mode_labels_[number],
            "confidence": classifier.confidences,
            "position": np.argsort(self._order(number)),
            "observed": classifier.shares,
        }
        return pandas.DataFrame(columns, names.indexes[number])

    def marker_table(self, mode: Any = 0, *, against: Any = None) -> Any:
        """Return a pandas DataFrame of what sets each cluster of a mode apart.

        A cluster's effect in a slice of another mode, such as a gene, is

            (the cluster's mean there − the mean of all other clusters' entries there) / s,

        where s is the standard deviation of the slice's entries, over all clusters. So 2 means two
        deviations higher than the rest. It is measured on the observed entries of the data as they
        were clustered, after `normalize_`. With three or more modes, each entry is first measured
        from its mean along `mode`, so that a pattern which all clusters share does not count.

        Effects describe the clusters, and are no test: the clusters were chosen to differ.

        Parameters
        ----------
        mode : int or str, default 0
            A clustered mode, by number or dimension name.
        against : int or "nearest", optional
            Compare each other cluster with this one alone, or each cluster with the one whose mean
            is nearest in the mode's principal components. The table then has a column ``against``.

        Returns
        -------
        pandas.DataFrame
            One row for each ``cluster`` and each slice of the other modes, by falling size of the
            ``effect`` within each cluster. ``mode`` and ``slice`` are the names of that mode and
            slice; a slice without a name has its number. ``slice_cluster`` is the slice's own
            label. The effect is 0 in a constant slice. It is NaN, and comes last, if the cluster
            or the rest have no observed entry there, as when there is only one cluster.

        Examples
        --------
        >>> import pandas as pd
        >>> import tensorcocluster as tcc
        >>> X = pd.DataFrame({"flat": [1, 2, 1, 2], "marker": [0, 0, 9, 9]})
        >>> model = tcc.ConvexCoClustering(2, normalize=None).fit(X)
        >>> model.marker_table().groupby("cluster").head(1)[["cluster", "slice", "effect"]]
           cluster   slice  effect
        0        0  marker    -2.0
        2        1  marker     2.0
        """
        number = self._clustered_mode(mode, "markers")
        against = read_against(against, mode, self.n_clusters_[number])
        tensor, labels = self._normalized("marker_table").tensor, self.mode_labels_[number]
        clusters, others = np.arange(self.n_clusters_[number]), None
        if against == "nearest":
            others = self._nearest(number, labels, "marker_table")
        elif against is not None:
            clusters = np.delete(clusters, against)
            others = np.full(len(clusters), against)
        return marker_table(self._solution, tensor, number, clusters, others)

    def summary(self) -> Summary:
        """Return one screen on what was found, to print or to show in a notebook.

        For each mode it leads with the finest level that can be trusted, which may be groups of the
        fitted clusters. Each cluster gets one verdict, and the slices or clusters of the other
        modes that mark it. Notes follow, and then the blocks that stand out most.

        For an automatic fit of up to 500,000 entries, the first call also refits to see whether
        separated clusters are stable. Otherwise it uses what `evidence` has measured.

        Examples
        --------
        >>> import tensorcocluster as tcc
        >>> X, _ = tcc.datasets.make_checkerbox((60, 20), 3, noise=0.3, random_state=0)
        >>> str(tcc.ConvexCoClustering().fit(X).summary()).splitlines()[2]
        'mode_0: 60 slices in 3 clusters. All are separated and stable.'
        """
        check_is_fitted(self)
        modes = {mode: self._mode_report(mode) for mode in self._clustered}
        notes = list(result_notes(self._solution, self._observed))
        if self._values is None:
            notes, clustered = [*notes, "The file has no data, so there are no markers."], None
        else:
            judged = [each.groups or each.fitted for each in modes.values()]
            notes = [*ratings_notes(self._data("summary")), *notes, *stability_notes(judged)]
            clustered = self._normalized("summary")
        if self._covariates:
            notes = [*covariate_notes(self._covariates, self._recipe(), self._solution), *notes]
        return summarise(
            self._solution,
            modes,
            clustered,
            self._striking_blocks(),
            notes,
            self.normalize_,
            self._modes_in_runs(self._solution),
            is_solved=not self._is_automatic,
        )

    def _mode_report(self, mode: int) -> ModeReport:
        fitted, groups = self._evidence(mode, "summary"), self._groups(mode)
        nearest = partial(self._nearest, mode, purpose="summary")
        return ModeReport(fitted, groups, self.plausible_counts(mode)[1:], nearest)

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
