"""The points of a tree for a mode whose clusters must be connected in a graph."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...distinct import DistinctSlices
from ...graph import Graph
from ...partition import first_members, n_groups
from ...regions import connected
from ..centres import cluster_means, lloyd, squares_to_centre
from .landmarks import Landmarks
from .ward import ward_cost

# The prior log odds against a border between two adjacent pixels of a grid, as in a Potts model.
# With much less, borders would bend to follow the noise.
_BORDER_LOG_ODDS = 0.5
# A pixel's number of neighbours. In a denser graph each edge counts for less, in proportion.
_GRID_DEGREE = 4


@kernel
def _cheapest_edges(
    means: Floats, sizes: Floats, heads: Integers, tails: Integers, costs: Floats, edges: Integers
) -> None:
    """Write each node's edge of least Ward cost to `edges`, and that cost to `costs`.

    `costs` must start infinite.
    """
    for edge in range(len(heads)):
        a, b = heads[edge], tails[edge]
        cost = ward_cost(means, sizes, a, b)
        if cost < costs[a]:
            costs[a] = cost
            edges[a] = edge
        if cost < costs[b]:
            costs[b] = cost
            edges[b] = edge


def _coarsened(slices: Floats, graph: Graph, most: int) -> tuple[Integers, Graph]:
    """Return each slice's region and the graph of the regions, of which there are up to `most`.

    In each round, every region finds its cheapest merge by Ward's rule, and the cheaper half of
    those merges are made. More than `most` regions remain only if the graph has more pieces.
    """
    means = slices
    steps = []
    while graph.n > most:
        costs = np.full(graph.n, np.inf)
        edges = np.full(graph.n, -1)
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


@kernel
def _move_borders(
    rows: tuple[Integers, Integers, Floats],
    points: Floats,
    masses: Floats,
    means: Floats,
    edge_cost: float,
    labels: Integers,
    border_lengths: Floats,
) -> None:
    """Move each point on a border to the adjacent cluster in which it costs least, in place.

    The cost is its mass times its squared distance from the cluster's mean, plus `edge_cost` times
    the weight of its edges to other clusters. `rows` is `Graph.rows`, and `border_lengths` is
    scratch space with a zero for each cluster.
    """
    starts, others, lengths = rows
    for point in range(len(labels)):
        near = others[starts[point] : starts[point + 1]]
        best = labels[point]
        least = math.inf
        is_border = False
        for other in near:
            is_border |= labels[other] != best
        if not is_border:
            continue
        for edge in range(starts[point], starts[point + 1]):
            border_lengths[labels[others[edge]]] += lengths[edge]
        # Place −1 is the point's current cluster, which so wins a tie.
        for place in range(-1, len(near)):
            cluster = labels[point if place < 0 else near[place]]
            cost = 0.0
            for c in range(points.shape[1]):
                cost += (points[point, c] - means[cluster, c]) ** 2
            cost = masses[point] * cost - edge_cost * border_lengths[cluster]
            if cost < least:
                best, least = cluster, cost
        for other in near:
            border_lengths[labels[other]] = 0
        labels[point] = best


def _moved_borders(points: Floats, graph: Graph, labels: Integers, edge_cost: float) -> Integers:
    """Return labels that lower the sum of squares plus `edge_cost` for each edge between clusters.

    The borders move by iterated conditional modes (Besag, 1986), and every cluster stays connected.
    If that does not lower the cost, return `labels`.
    """

    def means_of(labels: Integers) -> Floats:
        return np.ascontiguousarray(cluster_means(points, labels, graph.sizes))

    def cost(labels: Integers) -> float:
        borders = graph.weights @ (labels[graph.heads] != labels[graph.tails])
        return float(
            graph.sizes @ squares_to_centre(points, means_of(labels), labels) + edge_cost * borders
        )

    def move(labels: Integers) -> Integers:
        moved = labels.copy()
        border_lengths = np.zeros(len(means))
        _move_borders(graph.rows, points, graph.sizes, means, edge_cost, moved, border_lengths)
        return moved

    means = means_of(labels)
    if (moved := lloyd(labels, move)) is labels:
        return labels
    return min(labels, connected(graph, moved), key=cost)


@dataclass(frozen=True, eq=False)
class Regions(Landmarks):
    """Points that are the means of connected regions. In a short mode each is a single slice."""

    connectivity: Graph
    graph: Graph
    """The graph of the regions. An edge's weight is the number of edges between their slices."""

    @classmethod
    def within(cls, coordinates: Floats, connectivity: Graph, most: int) -> "Regions":
        distinct = DistinctSlices(coordinates)
        region_of_slice, graph = _coarsened(distinct.slices, connectivity, most)
        return cls(
            slices=distinct.slices,
            scale=distinct.scale,
            originals=first_members(region_of_slice),
            masses=graph.sizes,
            copies=region_of_slice,
            connectivity=connectivity,
            graph=graph,
        )

    @cached_property
    def points(self) -> Floats:
        return np.ascontiguousarray(cluster_means(self.slices, self.of_slice))

    @cached_property
    def scatter(self) -> float:
        return float(squares_to_centre(self.slices, self.points, self.of_slice).sum())

    @property
    def _edge_log_odds(self) -> float:
        degree = 2 * self.connectivity.n_edges / self.connectivity.n
        return _BORDER_LOG_ODDS * _GRID_DEGREE / max(degree, _GRID_DEGREE)

    def log_prior(self, labels: Integers) -> float:
        """Return the log prior probability of a partition of the regions.

        Each cluster beyond the graph's pieces costs log n, for where its border lies. Each border
        edge beyond one for each such cluster costs `_edge_log_odds`. A chain has no such edges.
        """
        graph = self.graph
        cuts = n_groups(labels) - self.graph.n_pieces
        length = graph.weights @ (labels[graph.heads] != labels[graph.tails])
        return float(-cuts * math.log(len(self.slices)) - self._edge_log_odds * (length - cuts))

    def settled(self, labels: Integers, variance: float) -> Integers:
        return _moved_borders(self.points, self.graph, labels, 2 * variance * self._edge_log_odds)

    def with_slice_borders(self, labels: Integers) -> Integers:
        """Return the slices' labels with the borders moved slice by slice.

        Until this step the borders can only run between whole regions.
        """
        if self.n == len(labels):
            return labels
        means = cluster_means(self.slices, labels)
        variance = squares_to_centre(self.slices, means, labels).sum() / self.slices.size
        return _moved_borders(
            self.slices, self.connectivity, labels, 2 * variance * self._edge_log_odds
        )
