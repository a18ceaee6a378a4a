"""Cut a path's tree at a count that no λ gives, without spending a cluster on a stray."""

import heapq

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.graph import Graph
from ..._core.partition import renumber

# A branch is a stray if it has less than this share of an even split's slices.
_STRAY_SHARE = 0.2


def _branches(linkage: Floats, count: int, least: float) -> list[int]:
    """Undo the top merges until `count` branches have `least` slices, or none can be undone."""
    n = len(linkage) + 1
    closed: list[int] = []
    waiting = [2 - 2 * n]  # negated, so that the heap gives the highest
    while waiting and len(waiting) + len(closed) < count:
        node = -heapq.heappop(waiting)
        children = linkage[node - n, :2].astype(int).tolist() if node >= n else []
        large = [c for c in children if (linkage[c - n, 3] if c >= n else 1) >= least]
        for child in large:
            heapq.heappush(waiting, -child)
        if not large:
            closed.append(node)
    return [-node for node in waiting] + closed


def cut_without_strays(linkage: Floats, graph: Graph, count: int) -> Integers:
    """Strays join a cluster along the graph's edges, so that on a chain clusters stay runs."""
    n, least = graph.n, max(_STRAY_SHARE * graph.n / count, 2)
    while len(branches := _branches(linkage, count, least)) < count:
        least /= 2
    labels = np.full(2 * n - 1, -1)
    labels[branches] = np.arange(count)
    for merge in np.arange(n - 2, -1, -1):
        if labels[n + merge] >= 0:
            labels[linkage[merge, :2].astype(int)] = labels[n + merge]
    labels, weakest_first = labels[:n], np.argsort(np.tile(graph.weights, 2), kind="stable")
    sources = np.concatenate([graph.heads, graph.tails])[weakest_first]
    targets = np.concatenate([graph.tails, graph.heads])[weakest_first]
    while (reached := (labels[sources] >= 0) & (labels[targets] < 0)).any():
        labels[targets[reached]] = labels[sources[reached]]
    return renumber(np.where(labels < 0, np.bincount(labels[labels >= 0]).argmax(), labels))
