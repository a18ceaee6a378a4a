"""A mode's slices as distinct points in an order of their own, and the neighbour graph on them."""

import math

import numpy as np

from .._arrays import Floats, Integers
from .._problem.graph import Graph
from .neighbours import bridges, nearest, shared_neighbours

NEIGHBOURS = 10
LEAST_WEIGHT = 1e-3
_GRID = 2.0**-26


def _sorted_order(rows: Floats) -> Integers:
    """Sort rows by their first entries. The few that tie there are sorted by the others."""
    order = np.argsort(rows[:, 0], kind="stable")
    repeats = np.diff(rows[order, 0]) == 0
    tied = np.flatnonzero(np.append(repeats, False) | np.append(False, repeats))
    order[tied] = order[tied[np.lexsort(rows[order[tied]].T[::-1])]]
    return order


class Cloud:
    """Rounding and sorting make all that follows blind to the order and the units of the slices."""

    def __init__(self, rows: Floats) -> None:
        rows = rows - rows.mean(axis=0)
        self.scale = float(np.abs(rows).max()) or 1.0
        rows = rows / self.scale
        rows *= np.where((rows**3).sum(axis=0) < 0, -1, 1)
        rows = np.round(rows / _GRID) * _GRID + 0.0
        self.order = _sorted_order(rows)
        """The slices, in the order of their points."""
        rows = rows[self.order]
        is_new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
        self.points, self.originals, self.n = rows[is_new], self.order[is_new], int(is_new.sum())
        self.point_of_slice: Integers = np.empty(len(rows), np.int64)
        self.point_of_slice[self.order] = np.cumsum(is_new) - 1

    def usual_neighbours(self) -> int:
        return round(min(NEIGHBOURS, math.sqrt(self.n)))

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
        graph = Graph(
            n, linked.heads, linked.tails, shared_neighbours(near, linked.heads, linked.tails)
        )
        return graph.with_edges(*bridges(self.points, graph.components()), LEAST_WEIGHT)


def on_slices(graph: Graph, point_of_slice: Integers, originals: Integers) -> Graph:
    """Carry a graph over to the slices, tying each to the slice that is its point's original.

    A tie outweighs all the original's other edges, so copies are fused at every λ.
    """
    n = len(point_of_slice)
    carried = Graph.from_pairs(n, originals[graph.heads], originals[graph.tails], graph.weights)
    ties = np.maximum(graph.degrees(graph.weights), 1.0)[point_of_slice]
    return carried.with_edges(np.arange(n), originals[point_of_slice], ties)
