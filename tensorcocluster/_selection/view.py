"""Convex clustering of one mode alone, on a few denoised coordinates.

These problems are tiny, so whole paths for several graphs cost less than one solve of the tensor.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from .._arrays import Floats, Integers
from .._input.data import read_data
from .._input.options import Options
from .._path import trace
from .._path.grid import Resolution
from .._problem.graph import Graph
from .._problem.partition import first_members, n_groups, renumber
from .._solve.task import Task
from .._weights.cloud import Cloud
from .._weights.sketch import Sketch
from .criteria import GraphCriterion, MixtureBIC
from .cuts import STRAY_SHARE, Tree

_OPTIONS = Options(tol=1e-4, max_iter=2000, n_threads=1)
_RESOLUTION = Resolution(share=0.3, narrowest=1.05, widest=1.6)
# Multiples of the usual number of neighbours. No one graph gives the best tree on all data.
_GRAPH_SIZES, _MIXTURE_GRAPH_SIZES = (1.0, 1.5, 2.2), (0.5, 1.0)
# A low resolution counts only well-separated groups. Given the count, a higher one favours balance.
_COUNTING_RESOLUTION, _BALANCING_RESOLUTION = 0.2, 0.6
_REASSIGNMENTS = 3
_MOST_CLUSTERS = 50


class View:
    """One mode's slices as points, with the trees and the criteria that they give.

    `rows` span part of a space of `dimension`. While `is_mixture`, clusters are judged as means
    plus white noise; otherwise, by the neighbour graph. It may be asked for `count` clusters.
    """

    def __init__(
        self, sketch: Sketch, mode: int, rows: Floats, dimension: int, count: int | None
    ) -> None:
        self.cloud, self.is_mixture = Cloud(rows), True
        self._sample, self._sampled, self._stand_ins = self.cloud.sample(at_least=count or 0)
        self._trees: dict[int, Tree] = {}
        share = self._sample.masses.sum() / len(rows)
        outside = max(sketch.energy(mode) - float(np.sum(rows**2)), 0.0) / self.cloud.scale**2
        # Filled entries add no noise outside the subspace, and leave more within it.
        outside /= sketch.observed_share**2
        self._bic = MixtureBIC(
            self._sample.points,
            self._sample.masses,
            share * outside,
            share * sketch.size,
            dimension,
        )

    @cached_property
    def _widest_graph(self) -> Graph:
        return self._sample.graph(self._sample.usual_neighbours(_GRAPH_SIZES[-1]))

    def _criterion(self, resolution: float = _COUNTING_RESOLUTION) -> Callable[[Integers], float]:
        return self._bic if self.is_mixture else GraphCriterion(self._widest_graph, resolution)

    def _tree(self, factor: float) -> Tree:
        sample = self._sample
        if (k := min(sample.usual_neighbours(factor), sample.n - 1)) not in self._trees:
            graphs = [sample.graph(k), Graph.unclustered(sample.points.shape[1])]
            task = Task(read_data(sample.points), graphs, 2, _OPTIONS)
            linkage = trace(task, _RESOLUTION, exact=False).linkage(0)
            self._trees[k] = Tree(linkage, sample.points, sample.masses)
        return self._trees[k]

    def _candidates(self, k: int, is_free: bool) -> Iterator[Integers]:
        # A BIC can tell a tiny true cluster from a stray. A given count spends none on either.
        for share in (STRAY_SHARE, 0.0) if self.is_mixture and is_free else (STRAY_SHARE,):
            least = share and max(share * self._sample.masses.sum() / k, 2)
            for factor in _MIXTURE_GRAPH_SIZES if self.is_mixture else _GRAPH_SIZES:
                labels = self._tree(factor).cut(k, share)
                for _ in range(_REASSIGNMENTS if self.is_mixture else 0):
                    labels = self._bic.reassign(labels, least)
                yield labels

    def choose(self, count: int | None = None) -> Integers:
        """Return the best cut's label for each slice. Counts are tried until they stop helping.

        A mode with structure gets at least two clusters: averaging over all of it could erase
        the clusters of the other modes.
        """
        n, best_score = self._sample.n, math.inf
        best: Integers = np.zeros(n, np.int64)
        if n > 1:
            criterion = self._criterion(_BALANCING_RESOLUTION if count else _COUNTING_RESOLUTION)
            free = range(1 if self.is_mixture else 2, min(n, _MOST_CLUSTERS) + 1)
            for k in [count] if count else free:
                if not count and k > 1.25 * n_groups(best) + 5:
                    break
                for labels in self._candidates(k, is_free=not count):
                    if (score := criterion(labels)) < best_score:
                        best, best_score = labels, score
        return renumber(best[self._stand_ins][self.cloud.point_of_slice])

    def score(self, labels: Integers) -> float:
        if self._sample.n == 1:
            return 0.0
        labels = renumber(labels[first_members(self.cloud.point_of_slice)][self._sampled])
        if not (self.is_mixture or labels.any()):
            return float(self._widest_graph.n_edges)  # as bad as cutting every edge: see `choose`
        return self._criterion()(labels)
