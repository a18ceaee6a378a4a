"""A mode's clusters, if slices are joined up to one distance after another."""

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.graph import Graph
from ..._core.partition import label_components, n_groups


class Joins:
    """Finds the clusters of the fused edges once. A distance then adds only a few edges."""

    def __init__(self, graph: Graph, separations: Floats) -> None:
        self._graph, self._separations = graph, separations
        self._is_apart = separations > 0
        self._fused = graph.components(separations <= 0)

    def labels(self, distance: float) -> Integers:
        edges = np.flatnonzero((self._separations <= distance) & self._is_apart)
        if not len(edges):
            return self._fused
        graph, fused = self._graph, self._fused
        joined = np.empty(n_groups(fused), np.int64)
        ends = fused[graph.heads[edges]], fused[graph.tails[edges]]
        label_components(*ends, np.ones(len(edges), dtype=bool), joined)
        return joined[fused]
