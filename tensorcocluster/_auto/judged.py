"""How far a fitted estimator's clusters can be trusted, worked out when it is first needed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._convex.options import Options, read_options
from .._convex.solve.progress import StageBar, begin_stage
from .._core.arrays import Floats, Integers, library
from .._core.clustering.counts import exactly
from .._core.partition import n_groups
from .._input.options import read_seed
from .evidence.stability import REFITS, stabilities
from .evidence.valley import ValleyTest
from .evidence.verdicts import LEVEL, Evidence, Verdict, verdict
from .fitted import Fitted
from .pipeline import Task
from .request import Request, read_least_sizes, read_request, solving_of
from .summary.effects import nearest_by_mean

# Up to this many entries a refit takes under a second, and so is made without being asked for.
_MOST_ENTRIES_REFITTED = 500_000
# Groups of clusters are sought at every count up to this, and at the plausible counts.
_MOST_GROUPS = 12


def _if_all_have_valleys(test: ValleyTest, labels: Integers) -> Evidence | None:
    """Test the clusters in turn, and return None at the first that has no valley."""
    p_values = []
    for size, p_value in zip(np.bincount(labels), test.p_values(labels), strict=True):
        if verdict(size, p_value) is Verdict.NO_VALLEY:
            return None
        p_values.append(p_value)
    return Evidence(labels, np.array(p_values), None)


class Judged(Fitted):
    _parameters: Callable[[], dict[str, Any]]

    def _valley_test(self, mode: int, purpose: str) -> ValleyTest:
        is_curved = self._classifier(mode, purpose).is_curved
        return ValleyTest(self._data(purpose), self._principal(mode, purpose), is_curved)

    def _p_values(self, mode: int, purpose: str) -> Floats:
        def compute() -> Floats:
            if np.sum(np.bincount(labels := self.mode_labels_[mode]) > 1) < 2:
                return np.ones(self.n_clusters_[mode])
            return np.array(list(self._valley_test(mode, purpose).p_values(labels)))

        return self._once("p_values", mode, compute)

    def _refitting(self, mode: int, count: int) -> tuple[Request, Options]:
        """Return how to repeat the fit, with the normalising steps that it took.

        A solver's clusters are found again as they were found. An automatic fit is told its counts,
        since a refit that chose another count would lower the index of every cluster alike.
        """
        parameters, data = self._parameters(), self._data("evidence")
        if not self._is_automatic:
            request = read_request(parameters, data)
            request = replace(request, task=request.task._replace(steps=self.normalize_))
            return request, self._options(solving_of(parameters, request))
        modes, told = self._clustered, [*self.n_clusters_]
        told[mode] = count
        counts = [exactly(n) if j in modes else None for j, n in enumerate(told)]
        graphs = {j: graph for j in modes if (graph := self._connectivity(j))}
        least_sizes = read_least_sizes(parameters["min_cluster_size"], data, modes)
        task = Task(modes, counts, graphs, self.normalize_, least_sizes)
        options = read_options(np.empty(0), q=2, n_threads=self.n_threads, progress=self.progress)
        return Request(task, None, None, 2, "auto", read_seed(self.random_state)), options

    def _measure_stabilities(self, mode: int, labels: Integers) -> Floats:
        if not labels.any():
            return np.ones(1)
        data, (request, options) = self._data("evidence"), self._refitting(mode, n_groups(labels))
        with StageBar(options, REFITS + 1):
            begin_stage("testing for valleys")
            self._p_values(mode, "evidence")
            return stabilities(data, mode, labels, request, options)

    def _stabilities(self, mode: int) -> Floats:
        labels = self.mode_labels_[mode]
        return self._once("stabilities", mode, lambda: self._measure_stabilities(mode, labels))

    @property
    def _refits_quickly(self) -> bool:
        is_at_hand = self._values is not None and library(self._values) != "dask"
        is_small = math.prod(self._solution._shape) <= _MOST_ENTRIES_REFITTED
        return is_at_hand and is_small and self._is_automatic

    def _evidence(self, mode: int, purpose: str) -> Evidence:
        """Refit only where that is quick, and could keep a cluster from being called separated."""
        p_values = self._p_values(mode, purpose)
        if p_values.min() < LEVEL and self._refits_quickly:
            self._stabilities(mode)
        return Evidence(self.mode_labels_[mode], p_values, self._known.get(("stabilities", mode)))

    def _find_groups(self, mode: int, fitted: Evidence) -> Evidence | None:
        # A level with fewer clusters than are separated would merge some of those.
        fewest = max(2, fitted.n_separated, self._fewest(mode))
        tried = {*range(_MOST_GROUPS + 1), *self._known.get(("other_counts", mode), ())}
        counts = [int(count) for count in tried if fewest <= count < self.n_clusters_[mode]]
        if not counts:
            return None
        test = self._valley_test(mode, "summary")
        for count in sorted(counts, reverse=True):
            groups = _if_all_have_valleys(test, self._cut(mode, count))
            if groups and groups.is_trusted and self._refits_quickly:
                groups = groups._replace(stabilities=self._measure_stabilities(mode, groups.labels))
            if groups and groups.is_trusted:
                return groups
        return None

    def _groups(self, mode: int) -> Evidence | None:
        """Return the finest coarser level that can be trusted, if the fitted one cannot.

        Only an automatic fit has such groups. A path's tree mostly sheds outliers at its top.
        """
        if ("group_p_values", mode) not in self._known:
            fitted = self._evidence(mode, "summary")
            if fitted.is_trusted or self._values is None or not self._is_automatic:
                return None
            found = self._find_groups(mode, fitted)
            self._known["group_p_values", mode] = found.p_values if found else np.empty(0)
            if found and found.stabilities is not None:
                self._known["group_stabilities", mode] = found.stabilities
        if not len(p_values := self._known["group_p_values", mode]):
            return None
        labels = self._cut(mode, len(p_values))
        return Evidence(labels, p_values, self._known.get(("group_stabilities", mode)))

    def _nearest(self, mode: int, labels: Integers, purpose: str) -> Integers:
        return nearest_by_mean(self._principal(mode, purpose).placed.coordinates, labels)
