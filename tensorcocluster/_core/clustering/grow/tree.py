"""A tree on some points, and the graph of neighbours that it grows from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...graph import Graph
from ...neighbours import (
    LEAST_WEIGHT,
    bridges,
    nearest,
    neighbour_distances,
    neighbour_pairs,
    shared_neighbours,
)

# Each point is joined to at most this many nearest neighbours.
NEIGHBOURS = 12
# The distances to this many of them measure the local spacing of the points.
_SPACING_NEIGHBOURS = 3
# An edge of length d has the Gaussian weight exp(−_DECAY d²), with d in units of the local spacing.
_DECAY = 0.3


@kernel
def _meeting_nodes(
    children: Integers, heads: Integers, tails: Integers, scratch: Integers, meetings: Integers
) -> None:
    """Write to `meetings` the lowest common ancestor of each pair of leaves.

    The merges are replayed in a union-find forest, in which each link records the merge that made
    it. Union by size keeps its depth logarithmic, so each pair takes only a short walk up.
    """
    n = len(children) + 1
    parents, joined, sizes, roots = scratch[0], scratch[1], scratch[2], scratch[3]
    for leaf in range(n):
        parents[leaf] = leaf
        joined[leaf] = 2 * n
        sizes[leaf] = 1
        roots[leaf] = leaf
    for merge in range(n - 1):
        a, b = roots[children[merge, 0]], roots[children[merge, 1]]
        a, b = (a, b) if sizes[a] >= sizes[b] else (b, a)
        parents[b] = a
        joined[b] = n + merge
        roots[n + merge] = a
        sizes[a] += sizes[b]
    for pair in range(len(heads)):
        a, b = heads[pair], tails[pair]
        while a != b:
            a, b = (a, b) if joined[a] < joined[b] else (b, a)
            meetings[pair], a = joined[a], parents[a]


@dataclass(frozen=True, eq=False)
class Tree:
    """A linkage in SciPy's format, and the graph on its leaves that it grew from."""

    linkage: Floats
    graph: Graph

    @cached_property
    def children(self) -> Integers:
        return self.linkage[:, :2].astype(np.int64)

    def meetings(self, leaves: Integers, others: Integers) -> Integers:
        """Return the node at which each of `leaves` joins the same entry of `others`.

        A node with a larger number is higher in the tree.
        """
        scratch = np.empty((4, 2 * self.graph.n), np.int64)
        nodes = np.zeros(len(leaves), np.int64)
        _meeting_nodes(self.children, leaves, others, scratch, nodes)
        return nodes

    @cached_property
    def adjacency(self) -> tuple[Integers, Integers, Floats, Integers]:
        """The three arrays of `Graph.rows`, and the node at which each edge's ends join."""
        starts, others, weights = self.graph.rows
        ends = np.repeat(np.arange(self.graph.n), np.diff(starts))
        return starts, others, weights, self.meetings(ends, others)


def _neighbour_weights(points: Floats, k: int) -> tuple[Integers, Floats]:
    """Return each point's k nearest neighbours, and the weights of those edges as a flat array.

    A weight is the Jaccard index of the two neighbourhoods, times a Gaussian kernel of the distance
    in local spacings. The index is small on an edge from one group to another. The kernel separates
    thin curves that run side by side, and changes little in many dimensions, where all distances
    are alike.
    """
    near = nearest(points, k)
    lengths = neighbour_distances(points, near)
    spacing = lengths[:, :_SPACING_NEIGHBOURS].mean(axis=1)
    spacing = (spacing + spacing[near[:, :_SPACING_NEIGHBOURS]].sum(axis=1)) / (
        min(k, _SPACING_NEIGHBOURS) + 1
    )
    relative_lengths = lengths / np.maximum(np.sqrt(spacing[:, None] * spacing[near]), 1e-100)
    shared = shared_neighbours(near, *neighbour_pairs(near))
    return near, np.maximum(shared * np.exp(-_DECAY * relative_lengths.ravel() ** 2), LEAST_WEIGHT)


def neighbour_graph(points: Floats) -> Graph:
    """Return a connected graph that joins each point to its nearest neighbours.

    Mutual neighbours get the sum of their two weights. Weak bridges join any separate pieces.

    The default weights use the simpler `DistinctSlices.graph`. The automatic fit does not, because
    it finds worse clusters on that graph.
    """
    n = len(points)
    if n == 1:
        return Graph.edgeless(n)
    k = min(NEIGHBOURS, n - 1, round(2 * math.sqrt(n)))
    near, weights = _neighbour_weights(points, k)
    graph = Graph.from_pairs(n, *neighbour_pairs(near), weights)
    if graph.n_pieces == 1:
        return graph
    ends, others = bridges(points, graph.components())
    # Bridges are weaker than any edge, and long ones weaker still, so that near groups fuse first.
    squares = ((points[ends] - points[others]) ** 2).sum(axis=1) + 1e-12
    shares = np.maximum(squares.min() / squares, LEAST_WEIGHT)
    return graph.with_edges(ends, others, LEAST_WEIGHT / 10 * shares)


def mean_graph(graphs: Sequence[Graph]) -> Graph:
    edges = zip(*((graph.heads, graph.tails, graph.weights) for graph in graphs), strict=True)
    heads, tails, weights = map(np.concatenate, edges)
    return Graph.from_pairs(graphs[0].n, heads, tails, weights / len(graphs))
