"""Consensus weights: the default ones, times how often an ensemble puts two slices together.

An edge between two groups keeps little of its weight, so each group fuses long before the groups
do. Most counts then hold over a wide range of λ.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.cluster.hierarchy import average, cophenet
from scipy.spatial.distance import squareform

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import nearest_centre
from ..._core.clustering.counts import count_grid
from ..._core.clustering.ensemble import Ensemble
from ..._core.distinct import DistinctSlices
from ..._core.graph import Graph
from ..._core.linkage import leaf_order
from ..._input.data import Data
from .default import balancing_factor, cleaned_tucker, mode_graph

# A weight is multiplied by this power of the share of the partitions that join its ends. The floor
# on that share keeps the graph connected.
_POWER, _LEAST_SHARE = 4, 0.02
# The partitions have up to this many clusters, with at least this many points each on average.
_MOST_CLUSTERS, _LEAST_MEAN_SIZE = 40, 3


def _shares_together(ensemble: Ensemble, points: Integers, others: Integers) -> Floats:
    """Return, for pairs of the ensemble's points, the share of its levels that put them together.

    A level counts by the square of its members' agreement.
    """
    least, n = ensemble.tree.least, ensemble.points.n
    most = max(min(n // _LEAST_MEAN_SIZE, _MOST_CLUSTERS), 2)
    together, total = np.zeros(len(points)), 0.0
    for count in count_grid(2, min(most + least - 1, ensemble.tree.most), least):
        level = ensemble.level(count)
        votes = max(level.agreement, 1e-3) ** 2
        together += votes * (level.labels[points] == level.labels[others])
        total += votes
    return together / total


def _with_branches_connected(
    graph: Graph, order: Integers, places: Integers, apart: Floats
) -> Graph:
    """Add the fewest edges with which each branch of a tree is connected by edges within it.

    A slice whose neighbours all lie in other branches would otherwise take a cluster for itself.
    `order` has the slices as leaves, so that joining each to the next would connect every branch.
    `apart[places[i], places[k]]` is the height at which slices i and k join.
    """
    ends = np.concatenate([graph.heads, np.minimum(order[:-1], order[1:])])
    others = np.concatenate([graph.tails, np.maximum(order[:-1], order[1:])])
    _, firsts = np.unique(ends * graph.n + others, return_index=True)
    ends, others = ends[firsts], others[firsts]
    # A spanning tree takes the lowest joins first, and among those the edges that the graph has.
    # New edges that tie go by their place in `order`, and not by the slices' numbers.
    ranked = np.lexsort((firsts, apart[places[ends], places[others]]))
    taken = Graph(graph.n, ends, others, np.ones(len(ends))).spanning_forest(ranked)
    added = taken[firsts[taken] >= graph.n_edges]
    # The ties between copies are far heavier than other edges, and may be most of them.
    typical = float(np.median(graph.weights[places[graph.heads] != places[graph.tails]]))
    return graph.with_edges(ends[added], others[added], typical)


def _edges_and_shares(
    ensemble: Ensemble, graph: Graph, signal: Floats, ranks: Integers
) -> tuple[Graph, Floats]:
    """Return the graph with any edges that it needs, and a share for each edge.

    That is the mean share between the two groups in which its ends meet, under average linkage.
    By their own shares, a few pairs on the border of two groups would fuse them. `ranks`
    puts the slices in an order that depends only on their values.
    """
    points = ensemble.points.of_slice
    if ensemble.tree.connectivity:  # it has exactly the caller's edges, and may have many pieces
        return graph, _shares_together(ensemble, points[graph.heads], points[graph.tails])
    if ensemble.points.copies is None:
        # Most slices of a long mode are no points. Each goes with its nearest in the coordinates
        # that its edges come from, so that it mostly shares a branch with its neighbours.
        points = nearest_centre(signal, signal[ensemble.points.originals])
    tree = average(1 - _shares_together(ensemble, *np.triu_indices(ensemble.points.n, 1)))
    apart = squareform(cophenet(tree))
    order = np.lexsort((ranks, np.argsort(leaf_order(tree))[points]))
    graph = _with_branches_connected(graph, order, points, apart)
    return graph, 1 - apart[points[graph.heads], points[graph.tails]]


def consensus_graphs(
    data: Data,
    modes: Sequence[int],
    n_neighbors: int | None,
    connectivity: Mapping[int, Graph],
    delta: float = math.inf,
) -> list[Graph]:
    """The arguments are those of `default_graphs`."""
    graphs, tucker = [Graph.unclustered(n) for n in data.shape], cleaned_tucker(data, delta)
    for mode in modes:
        coordinates, width = tucker.coordinates(mode), tucker.width(mode)
        graph = mode_graph(coordinates, width, n_neighbors, connectivity.get(mode))
        if graph.n_edges and (distinct := DistinctSlices(coordinates.rows)).n > 2:
            levels = tucker.with_others_scaled(mode).sums()[mode] / math.sqrt(width)
            ensemble = Ensemble(coordinates.rows, levels, connectivity.get(mode))
            signal = np.ascontiguousarray(coordinates.rows[:, : coordinates.rank])
            graph, shares = _edges_and_shares(ensemble, graph, signal, distinct.point_of_slice)
            graph = graph.reweighted(np.maximum(shares, _LEAST_SHARE) ** _POWER)
            graph = graph.reweighted(balancing_factor(graph, width))
        graphs[mode] = graph
    return graphs
