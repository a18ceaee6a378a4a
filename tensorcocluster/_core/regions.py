"""Connected regions of a graph of neighbours."""

import numpy as np

from .arrays import Integers
from .compiled import kernel
from .graph import Graph


@kernel
def _spread(starts: Integers, others: Integers, labels: Integers, queue: Integers) -> None:
    end = 0
    for node in range(len(labels)):
        if labels[node] >= 0:
            queue[end], end = node, end + 1
    for place in range(len(labels)):
        if place == end:
            break
        for other in others[starts[queue[place]] : starts[queue[place] + 1]]:
            if labels[other] < 0:
                labels[other], queue[end], end = labels[queue[place]], other, end + 1


def spread(graph: Graph, labels: Integers) -> Integers:
    """Give each node with −1 the label of the nearest that has one, if its piece has any."""
    labels = labels.copy()
    if labels.min() < 0:
        _spread(*graph.rows[:2], labels, np.empty(graph.n, np.int64))
    return labels


def owners(graph: Graph, kept: Integers) -> Integers:
    """Return the place in `kept` of each node's nearest, or in a chain of the one before it."""
    if graph.is_chain:
        return np.maximum(np.searchsorted(kept, np.arange(graph.n), side="right") - 1, 0)
    own = np.full(graph.n, -1)
    own[kept] = np.arange(len(kept))
    return np.maximum(spread(graph, own), 0)


def among(graph: Graph, kept: Integers) -> Graph:
    """Return the graph of some increasing nodes, which are joined by way of the others too."""
    if len(kept) == graph.n:
        return graph
    if graph.is_chain:
        return Graph.chain(len(kept))
    return graph.contract(owners(graph, kept)).unweighted()


def connected(graph: Graph, labels: Integers) -> Integers:
    """Keep each cluster's largest piece, and give the rest to their neighbours."""
    pieces = graph.components(labels[graph.heads] == labels[graph.tails])
    sizes, own = np.bincount(pieces, graph.sizes), np.empty(pieces.max() + 1, np.int64)
    own[pieces] = labels
    order = np.argsort(-sizes, kind="stable")
    is_largest = np.zeros(len(sizes), bool)
    is_largest[order[np.unique(own[order], return_index=True)[1]]] = True
    return spread(graph, np.where(is_largest[pieces], labels, -1))
