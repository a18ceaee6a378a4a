"""A mode's slices as distinct points in an order of their own, and the neighbour graph on them."""

import copy
import math

import numpy as np

from .._arrays import Floats, Integers
from .._problem.graph import Graph
from .neighbours import bridges, nearest

NEIGHBOURS = 10
LEAST_WEIGHT = 1e-3
_LARGEST_SAMPLE = 3000
_GRID = 2.0**-26


class Cloud:
    """Rounding and sorting make all that follows blind to the order and the units of the slices."""

    def __init__(self, rows: Floats) -> None:
        rows = rows - rows.mean(axis=0)
        self.scale = float(np.abs(rows).max()) or 1.0
        rows = rows / self.scale
        rows *= np.where((rows**3).sum(axis=0) < 0, -1, 1)
        self.points, inverse, counts = np.unique(
            np.round(rows / _GRID) * _GRID + 0.0, axis=0, return_inverse=True, return_counts=True
        )
        self.point_of_slice: Integers = inverse.ravel()
        self.n, self.masses = len(self.points), counts.astype(np.float64)

    def sample(self, at_least: int = 0) -> tuple["Cloud", Integers, Integers]:
        """Return a few thousand evenly spread points, their indices, and each point's nearest."""
        size = max(_LARGEST_SAMPLE, at_least)
        if self.n <= size:
            return self, np.arange(self.n), np.arange(self.n)
        from scipy.spatial.distance import cdist

        chosen, sample = np.linspace(0, self.n - 1, size).astype(np.int64), copy.copy(self)
        sample.points, sample.masses, sample.n = self.points[chosen], self.masses[chosen], size
        runs = np.array_split(self.points, self.n // 256)
        return (
            sample,
            chosen,
            np.concatenate([cdist(run, sample.points).argmin(axis=1) for run in runs]),
        )

    def usual_neighbours(self, factor: float = 1.0) -> int:
        return max(round(factor * min(NEIGHBOURS, math.sqrt(self.n))), 1)

    def graph(self, k: int) -> Graph:
        """Join each point to its k nearest, weighing an edge by the neighbours that its ends share.

        The weight is the Jaccard index of the two neighbourhoods. It adapts to the local density,
        cannot underflow for an outlier, and is small on an edge from one group to another.
        """
        n, k = self.n, min(k, self.n - 1)
        if k == 0:
            return Graph.edgeless(n)
        near = nearest(self.points, k)
        linked = Graph.from_pairs(n, np.repeat(np.arange(n), k), near.ravel(), np.ones(n * k))
        circles, shared = np.column_stack([np.arange(n), near]), np.empty(linked.n_edges)
        for first in range(0, linked.n_edges, run := max(2**18 // k, 1)):
            ends = (circles[each[first : first + run]] for each in (linked.heads, linked.tails))
            both = np.sort(np.hstack(list(ends)), axis=1)
            shared[first : first + run] = (both[:, 1:] == both[:, :-1]).sum(axis=1)
        graph = Graph(n, linked.heads, linked.tails, shared / (2 * k + 2 - shared))
        return graph.with_edges(*bridges(self.points, graph.components()), LEAST_WEIGHT)

    def on_slices(self, graph: Graph) -> Graph:
        """Carry a graph over to the slices, tying copies to their original.

        A tie outweighs all the original's other edges, so copies are fused at every λ.
        """
        point = self.point_of_slice
        originals = np.unique(point, return_index=True)[1]
        carried = Graph.from_pairs(
            len(point), originals[graph.heads], originals[graph.tails], graph.weights
        )
        ties = np.maximum(graph.degrees(graph.weights), 1.0)[point]
        return carried.with_edges(np.arange(len(point)), originals[point], ties)
