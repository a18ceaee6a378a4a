"""Adaptive weights: the neighbour graph again, with the edges between pilot clusters turned down.

This is the reweighting of the adaptive lasso. It opens a wide range of λ in which every mode has
fused within its clusters and none has fused across them, which one λ for all modes needs.
"""

import numpy as np

from .._arrays import Integers
from .._problem.graph import Graph
from .._problem.partition import first_members, renumber
from .._weights import balanced
from .._weights.cloud import Cloud
from .._weights.neighbours import bridges

# The solve on the whole tensor pays for every edge, and needs fewer than the pilot did.
_GRAPH_SIZE = 0.5


def _connected_within(cloud: Cloud, labels: Integers) -> Graph:
    """Return a neighbour graph in which each cluster is connected by its own edges."""
    graph = cloud.graph(cloud.usual_neighbours(_GRAPH_SIZE))
    pieces = graph.components(labels[graph.heads] == labels[graph.tails])
    typical = float(np.median(graph.weights)) if graph.n_edges else 1.0
    # An edge too weak to matter, such as a bridge, must still be able to hold its cluster together.
    graph = graph.reweighted(np.maximum(typical / 2 / graph.weights, 1))
    for label in np.flatnonzero(np.bincount(labels[first_members(pieces)]) > 1):
        members = np.flatnonzero(labels == label)
        ends, others = bridges(cloud.points[members], renumber(pieces[members]))
        graph = graph.with_edges(members[ends], members[others], typical)
    return graph


def sharpened(cloud: Cloud, labels: Integers, size: int, attenuation: float) -> Graph:
    graph = balanced(
        _connected_within(cloud, labels[first_members(cloud.point_of_slice)]), cloud, size
    )
    return graph.reweighted(np.where(labels[graph.heads] == labels[graph.tails], 1.0, attenuation))
