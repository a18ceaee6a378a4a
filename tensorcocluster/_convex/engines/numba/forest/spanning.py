"""The pass of a sweep that updates the duals of a mode's spanning forest all at once."""

import math

import numpy as np

from ....._core.arrays import Floats
from ....._core.graph import Graph
from .rooted import ROOT, Rooted, rooted
from .update import update

# For q = 1, an entry of a dual counts as at its bound from this share of the largest one on.
_AT_THE_BOUND = 1 - 1e-6
# Choosing a spanning forest costs as much as this many updates, so it serves for as many.
_UPDATES_A_FOREST = 3
# Python's overhead in an update takes as long as this many nodes.
_OVERHEAD = 4000
# Vector instructions make a sweep of wide slices about this many times as fast.
_VECTOR_GAIN = 16


def relative_cost(q: float, n: int, width: int) -> float:
    """Return how many times dearer a `ForestPass` is beside a sweep than it is for q = 2.

    For slices of one entry all norms are the same. For wider ones it takes only q = 2 and q = 1,
    where it goes by columns and so cannot use vector instructions.
    """
    if q == 2 or width == 1:
        return 1.0
    return min(width, _VECTOR_GAIN) * (1 + _OVERHEAD / n) if q == 1 else math.inf


class ForestPass:
    """Changes V, Z and `separations` in place, as a sweep's kernel does.

    In a graph with cycles, the forest is that of the edges with the most slack, which can
    carry the most. A sweep must then update the other edges.
    """

    def __init__(
        self, graph: Graph, q: float, V: Floats, Z: Floats, radii: Floats, separations: Floats
    ) -> None:
        self._graph, self._q = graph, q
        self._V, self._Z = V.reshape(graph.n, -1), Z
        self._radii, self._separations = radii, separations
        self._n_updates = 0

    def __call__(self, tau: float, relaxation: float) -> bool:
        graph, separations, n_updates = self._graph, self._separations, self._n_updates
        if not n_updates or not (graph.is_forest or n_updates % _UPDATES_A_FOREST):
            self._forest = rooted(graph, graph.spanning_forest(np.argsort(separations)))
        forest, self._n_updates = self._forest, n_updates + 1
        radii, is_cut = self._radii[forest.edges], separations[forest.edges] > 0
        if self._q == 2 or self._V.shape[1] == 1:
            by_place = update(forest, self._V, self._Z, tau, radii, is_cut)
        else:
            by_place = self._update_by_columns(forest, tau, radii, is_cut)
        has_edge = forest.parents != ROOT
        separations[forest.edges[has_edge]] = by_place[has_edge].clip(np.finfo(np.float32).min)
        return True

    def _update_by_columns(
        self, forest: Rooted, tau: float, radii: Floats, is_cut: np.ndarray
    ) -> Floats:
        """Do `update` for q = 1, where each column is a problem of its own."""
        bounds = _AT_THE_BOUND * np.abs(self._Z).max(axis=1)[forest.edges]
        separations = np.full(len(radii), -np.inf)
        for c in range(self._V.shape[1]):
            V, Z = self._V[:, [c]], self._Z[:, [c]]
            is_own_cut = is_cut & (np.abs(Z[forest.edges, 0]) >= bounds)
            np.maximum(separations, update(forest, V, Z, tau, radii, is_own_cut), out=separations)
            self._V[:, [c]], self._Z[:, [c]] = V, Z
        return separations
