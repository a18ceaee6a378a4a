"""The points of a mode in which only neighbours may fuse."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...distinct import DistinctSlices
from ...graph import Graph
from ...partition import first_members, n_groups
from ..centres import cluster_means, own_squares
from .agglomerative import ward_cost
from .borders import settled_borders
from .landmarks import Landmarks

# The log odds against a border between two pixels of a grid, as in a Potts model. Below about
# this, borders that follow the noise would pay.
_BORDER, _GRID_DEGREE = 0.5, 4


@kernel
def _cheapest_edges(
    means: Floats, sizes: Floats, heads: Integers, tails: Integers, costs: Floats, edges: Integers
) -> None:
    """Find each node's edge of least cost by Ward's rule. `costs` starts infinite."""
    for edge in range(len(heads)):
        a, b = heads[edge], tails[edge]
        cost = ward_cost(means, sizes, a, b)
        if cost < costs[a]:
            costs[a], edges[a] = cost, edge
        if cost < costs[b]:
            costs[b], edges[b] = cost, edge


def _coarsened(slices: Floats, graph: Graph, most: int) -> tuple[Integers, Graph]:
    """Join the cheaper half of the regions to their likest neighbours, round by round."""
    means, steps = slices, []
    while graph.n > most:
        costs, edges = np.full(graph.n, np.inf), np.full(graph.n, -1)
        _cheapest_edges(means, graph.sizes, graph.heads, graph.tails, costs, edges)
        if not (count := min(int(np.sum(edges >= 0)) // 2, graph.n - most)):
            break
        is_fused = np.zeros(graph.n_edges, bool)
        is_fused[edges[np.argpartition(costs, count - 1)[:count]]] = True
        steps.append(labels := graph.components(is_fused))
        means = np.ascontiguousarray(cluster_means(means, labels, graph.sizes))
        graph = graph.contract(labels)
    regions = np.arange(graph.n)
    for labels in reversed(steps):
        regions = regions[labels]
    return regions, graph


@dataclass(frozen=True, eq=False)
class Regions(Landmarks):
    """Each point is the mean of a connected region. In a short mode that is one slice."""

    connectivity: Graph
    """Of the slices."""
    graph: Graph
    """Of the regions. A weight counts the slices' edges."""

    @classmethod
    def within(cls, coordinates: Floats, connectivity: Graph, most: int) -> "Regions":
        distinct = DistinctSlices(coordinates)
        own, graph = _coarsened(distinct.slices, connectivity, most)
        return cls(
            distinct.slices, distinct.scale, first_members(own), graph.sizes, own, connectivity,
            graph,
        )  # fmt: skip

    @cached_property
    def points(self) -> Floats:
        return np.ascontiguousarray(cluster_means(self.slices, self.of_slice))

    @cached_property
    def scatter(self) -> float:
        return float(own_squares(self.slices, self.points, self.of_slice).sum())

    @property
    def _edge_odds(self) -> float:
        degree = 2 * self.connectivity.n_edges / self.connectivity.n
        return _BORDER * _GRID_DEGREE / max(degree, _GRID_DEGREE)

    def log_prior(self, labels: Integers) -> float:
        """Each border has a place, and in more than a chain also a course."""
        graph, cuts = self.graph, n_groups(labels) - self.graph.n_pieces
        length = graph.weights @ (labels[graph.heads] != labels[graph.tails])
        return float(-cuts * math.log(len(self.slices)) - self._edge_odds * (length - cuts))

    def settled(self, labels: Integers, variance: float) -> Integers:
        """Move the borders between clusters of the points, given the noise in a coordinate."""
        return settled_borders(self.points, self.graph, labels, 2 * variance * self._edge_odds)

    def sharpened(self, labels: Integers) -> Integers:
        """Move those between clusters of the slices, which so far follow the regions."""
        if self.n == len(labels):
            return labels
        means = cluster_means(self.slices, labels)
        variance = own_squares(self.slices, means, labels).sum() / self.slices.size
        return settled_borders(
            self.slices, self.connectivity, labels, 2 * variance * self._edge_odds
        )
