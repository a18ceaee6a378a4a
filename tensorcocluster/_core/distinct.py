"""A mode's slices without copies, in an order that depends only on the data; and their graph."""

import math
from functools import cached_property

import numpy as np

from .arrays import Floats, Integers
from .graph import Graph
from .neighbours import LEAST_WEIGHT, bridges, nearest, neighbour_pairs, shared_neighbours

# The default number of neighbours of a point, unless the points are few.
NEIGHBOURS = 10
# Coordinates within ±1 are rounded to multiples of this, so that rounding errors vanish.
_GRID = 2.0**-26


def _sorted(rows: Floats) -> tuple[Integers, np.ndarray]:
    """Return the rows' lexicographic order, and which rows in it differ from the row before.

    For speed, all rows are sorted by their first entry, and only those that tie by the others.
    """
    order = np.argsort(rows[:, 0])
    is_new = np.append(True, np.diff(rows[order, 0]) != 0)
    tied = np.flatnonzero(~(is_new & np.append(is_new[1:], True)))
    members = np.sort(order[tied])
    order[tied] = members[np.lexsort(rows[members].T[::-1])]
    is_new[tied[1:]] |= np.diff(rows[order[tied]], axis=0).any(axis=1)
    return order, is_new


class DistinctSlices:
    """A mode's slices as points, with equal slices merged into one point.

    The coordinates are centred, scaled to within ±1, given a standard sign and rounded, and the
    points are sorted. So nothing that is computed from them depends on the order or the units of
    the slices.

    `slices` has every slice's rounded coordinates, `originals` one slice for each of the `n`
    points, and `point_of_slice` the point of each slice.
    """

    def __init__(self, *parts: Floats) -> None:
        """Each of `parts` has a row for each slice. They are put side by side."""
        rows = np.hstack(parts)
        rows -= np.ones(len(rows)) @ rows / len(rows)
        self.scale = float(max(rows.max(), -rows.min())) or 1.0
        rows /= self.scale
        # A principal component's sign is arbitrary, so make each column's skewness positive.
        rows *= np.where(np.einsum("ij,ij,ij->j", rows, rows, rows) < 0, -1, 1) / _GRID
        np.rint(rows, out=rows)
        rows *= _GRID
        rows += 0.0  # turns −0.0 into 0.0
        self.slices = np.ascontiguousarray(rows)
        self.order, is_new = _sorted(rows)
        """The slices, in the order of their points."""
        self.originals = self.order[is_new]
        self.n = int(is_new.sum())
        self.point_of_slice: Integers = np.empty(len(rows), np.int64)
        self.point_of_slice[self.order] = np.cumsum(is_new) - 1

    @cached_property
    def points(self) -> Floats:
        return self.slices[self.originals]

    def usual_neighbours(self) -> int:
        return round(min(NEIGHBOURS, math.sqrt(self.n)))

    def graph(self, k: int) -> Graph:
        """Return a connected graph that joins each point to its k nearest neighbours.

        An edge's weight is the Jaccard index of its ends' neighbourhoods. That adapts to the local
        density, cannot underflow for an outlier, and is small on an edge from one group to another.
        """
        n = self.n
        k = min(k, self.n - 1)
        if k == 0:
            return Graph.edgeless(n)
        near = nearest(self.points, k)
        linked = Graph.from_pairs(n, *neighbour_pairs(near), np.ones(n * k))
        graph = Graph(
            n, linked.heads, linked.tails, shared_neighbours(near, linked.heads, linked.tails)
        )
        return graph.with_edges(*bridges(self.points, graph.components()), LEAST_WEIGHT)


def on_slices(graph: Graph, point_of_slice: Integers, originals: Integers) -> Graph:
    """Return the graph of the slices that corresponds to a graph of their points.

    Each point's edges go to its original slice, and each other slice of the point gets one edge to
    the original. That edge weighs at least as much as the point's edges together, so that copies
    are fused at every λ.
    """
    n = len(point_of_slice)
    carried = Graph.from_pairs(n, originals[graph.heads], originals[graph.tails], graph.weights)
    copy_weights = np.maximum(graph.degrees(graph.weights), 1.0)[point_of_slice]
    return carried.with_edges(np.arange(n), originals[point_of_slice], copy_weights)
