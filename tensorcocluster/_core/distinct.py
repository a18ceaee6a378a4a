"""A mode's slices as distinct points in an order of their own, and the neighbour graph on them."""

import math
from functools import cached_property

import numpy as np

from .arrays import Floats, Integers
from .graph import Graph
from .neighbours import LEAST_WEIGHT, bridges, nearest, neighbour_pairs, shared_neighbours

NEIGHBOURS = 10
_GRID = 2.0**-26


def _sorted(rows: Floats) -> tuple[Integers, np.ndarray]:
    """Return the rows' order, and which in that order differ from the one before.

    They are sorted by their first entries, and the few that tie there by the others.
    """
    order = np.argsort(rows[:, 0])
    is_new = np.append(True, np.diff(rows[order, 0]) != 0)
    tied = np.flatnonzero(~(is_new & np.append(is_new[1:], True)))
    members = np.sort(order[tied])
    order[tied] = members[np.lexsort(rows[members].T[::-1])]
    is_new[tied[1:]] |= np.diff(rows[order[tied]], axis=0).any(axis=1)
    return order, is_new


class DistinctSlices:
    """Rounding and sorting make all that follows blind to the order and the units of the slices."""

    def __init__(self, *parts: Floats) -> None:
        """The parts are columns of the same slices."""
        rows = np.hstack(parts)
        rows -= np.ones(len(rows)) @ rows / len(rows)
        self.scale = float(max(rows.max(), -rows.min())) or 1.0
        rows /= self.scale
        rows *= np.where(np.einsum("ij,ij,ij->j", rows, rows, rows) < 0, -1, 1) / _GRID
        np.rint(rows, out=rows)
        rows *= _GRID
        rows += 0.0
        self.slices = np.ascontiguousarray(rows)
        self.order, is_new = _sorted(rows)
        """The slices, in the order of their points."""
        self.originals, self.n = self.order[is_new], int(is_new.sum())
        self.point_of_slice: Integers = np.empty(len(rows), np.int64)
        self.point_of_slice[self.order] = np.cumsum(is_new) - 1

    @cached_property
    def points(self) -> Floats:
        return self.slices[self.originals]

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
        linked = Graph.from_pairs(n, *neighbour_pairs(near), np.ones(n * k))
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
