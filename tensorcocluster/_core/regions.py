"""Connected regions of a graph of neighbours."""

import numpy as np

from .arrays import Integers
from .compiled import kernel
from .graph import Graph


@kernel
def _spread(starts: Integers, others: Integers, labels: Integers, queue: Integers) -> None:
    """Label the nodes that have −1 in place, by breadth-first search from the labelled ones."""
    end = 0
    for node in range(len(labels)):
        if labels[node] >= 0:
            queue[end] = node
            end = end + 1
    for place in range(len(labels)):
        if place == end:
            break
        for other in others[starts[queue[place]] : starts[queue[place] + 1]]:
            if labels[other] < 0:
                labels[other] = labels[queue[place]]
                queue[end] = other
                end = end + 1


def spread(graph: Graph, labels: Integers) -> Integers:
    """Return the labels with each −1 replaced by the label of the nearest labelled node.

    Nodes stay at −1 if their connected component has no label.
    """
    labels = labels.copy()
    if labels.min() < 0:
        _spread(*graph.rows[:2], labels, np.empty(graph.n, np.int64))
    return labels


def owners(graph: Graph, kept: Integers) -> Integers:
    """Return, for each node, the position in `kept` of its nearest kept node.

    In a chain it is the last kept node at or before it. A node that has none gets 0.
    """
    if graph.is_chain:
        return np.maximum(np.searchsorted(kept, np.arange(graph.n), side="right") - 1, 0)
    positions = np.full(graph.n, -1)
    positions[kept] = np.arange(len(kept))
    return np.maximum(spread(graph, positions), 0)


def among(graph: Graph, kept: Integers) -> Graph:
    """Return the graph on the nodes in `kept`, which must be increasing.

    Each other node is merged into its nearest kept one, so paths through it become edges.
    """
    if len(kept) == graph.n:
        return graph
    if graph.is_chain:
        return Graph.chain(len(kept))
    return graph.contract(owners(graph, kept)).unweighted()


def connected(graph: Graph, labels: Integers) -> Integers:
    """Return labels in which every cluster is connected.

    Each cluster keeps its largest connected piece, and its other nodes join the nearest such piece.
    """
    pieces = graph.components(labels[graph.heads] == labels[graph.tails])
    sizes = np.bincount(pieces, graph.sizes)
    cluster_of_piece = np.empty(pieces.max() + 1, np.int64)
    cluster_of_piece[pieces] = labels
    order = np.argsort(-sizes, kind="stable")
    is_largest = np.zeros(len(sizes), bool)
    is_largest[order[np.unique(cluster_of_piece[order], return_index=True)[1]]] = True
    return spread(graph, np.where(is_largest[pieces], labels, -1))
