"""Move the borders between connected clusters, by iterated conditional modes (Besag, 1986)."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...graph import Graph
from ...regions import connected
from ..centres import cluster_means, lloyd, squares_to_centre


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


def moved_borders(points: Floats, graph: Graph, labels: Integers, edge_cost: float) -> Integers:
    """Return labels that lower the sum of squares plus `edge_cost` for each edge between clusters.

    Every cluster stays connected. If moving the borders does not lower the cost, return `labels`.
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
