"""Move the borders between connected clusters, by iterated conditional modes (Besag, 1986)."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...graph import Graph
from ...regions import connected
from ..centres import cluster_means, lloyd, own_squares


@kernel
def _move_borders(
    rows: tuple[Integers, Integers, Floats],
    points: Floats,
    masses: Floats,
    means: Floats,
    toll: float,
    labels: Integers,
    pulls: Floats,
) -> None:
    """Move each point to the adjacent cluster in which it costs least, with its borders."""
    starts, others, lengths = rows
    for point in range(len(labels)):
        near, best, least = others[starts[point] : starts[point + 1]], labels[point], math.inf
        is_border = False
        for other in near:
            is_border |= labels[other] != best
        if not is_border:
            continue
        for edge in range(starts[point], starts[point + 1]):
            pulls[labels[others[edge]]] += lengths[edge]
        for place in range(-1, len(near)):
            cluster, cost = labels[point if place < 0 else near[place]], 0.0
            for c in range(points.shape[1]):
                cost += (points[point, c] - means[cluster, c]) ** 2
            cost = masses[point] * cost - toll * pulls[cluster]
            if cost < least:
                best, least = cluster, cost
        for other in near:
            pulls[labels[other]] = 0
        labels[point] = best


def settled_borders(points: Floats, graph: Graph, labels: Integers, toll: float) -> Integers:
    """Lower the sum of squares plus `toll` for each edge between clusters, which stay connected."""

    def means_of(labels: Integers) -> Floats:
        return np.ascontiguousarray(cluster_means(points, labels, graph.sizes))

    def cost(labels: Integers) -> float:
        borders = graph.weights @ (labels[graph.heads] != labels[graph.tails])
        return float(graph.sizes @ own_squares(points, means_of(labels), labels) + toll * borders)

    def move(labels: Integers) -> Integers:
        moved, pulls = labels.copy(), np.zeros(len(means))
        _move_borders(graph.rows, points, graph.sizes, means, toll, moved, pulls)
        return moved

    means = means_of(labels)
    if (moved := lloyd(labels, move)) is labels:
        return labels
    return min(labels, connected(graph, moved), key=cost)
