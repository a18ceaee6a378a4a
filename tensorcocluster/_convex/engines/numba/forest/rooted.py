"""A forest with its nodes in an order that lets one pass go up or down all its trees."""

from typing import NamedTuple

import numpy as np

from ....._core.arrays import Floats, Integers
from ....._core.compiled import kernel
from ....._core.graph import Graph

ROOT = -1


class Rooted(NamedTuple):
    """A forest in depth-first order, with each node's largest subtree first.

    A node's index in that order is its place, and each array is indexed by place. Any path down
    from a root is made of at most 1 + log₂ n runs of consecutive places.
    """

    nodes: Integers
    parents: Integers
    """The parent's place, or ROOT."""
    edges: Integers
    """The edge to the parent. A root has any edge."""
    signs: Floats
    """1 at the head of that edge, −1 at its tail, and 0 at a root."""
    masses: Floats


@kernel
def _place(
    heads: Integers, tails: Integers, scratch: Integers, places: Integers, edges: Integers
) -> None:
    """Write each node's place, and its edge to its parent or ROOT. `scratch` has 4 rows of zeros.

    It peels off leaves. The XOR of a node's remaining edges is the last one, once it is a leaf.
    """
    degrees, sizes, largest, peeled = scratch[0], scratch[1], scratch[2], scratch[3]
    for edge in range(len(heads)):
        for node in heads[edge], tails[edge]:
            degrees[node] += 1
            edges[node] ^= edge
    n_peeled = 0
    for leaf in range(len(places) - 1, -1, -1):
        node = leaf
        while degrees[node] == 1 and node >= leaf:
            parent = heads[edges[node]] + tails[edges[node]] - node
            degrees[node], peeled[n_peeled] = -1, node
            n_peeled += 1
            degrees[parent] -= 1
            edges[parent] ^= edges[node]
            sizes[parent] += sizes[node] + 1
            largest[parent] = max(largest[parent], sizes[node] + 1)
            node = parent
    free, taken = degrees, 0  # the first free place below each node, after its largest child
    for node in range(len(places)):
        if degrees[node] == 0:
            edges[node], places[node], free[node] = ROOT, taken, taken + 1 + largest[node]
            taken += sizes[node] + 1
    for node in peeled[:n_peeled][::-1]:
        parent = heads[edges[node]] + tails[edges[node]] - node
        if largest[parent] == sizes[node] + 1:
            places[node], largest[parent] = places[parent] + 1, 0
        else:
            places[node] = free[parent]
            free[parent] += sizes[node] + 1
        free[node] = places[node] + 1 + largest[node]


def rooted(graph: Graph, chosen: Integers) -> Rooted:
    """Return the forest of some of a graph's edges, which must close no cycle."""
    heads, tails = graph.heads[chosen], graph.tails[chosen]
    places, edges = np.zeros((2, graph.n), np.int64)
    _place(heads, tails, np.zeros((4, graph.n), np.int64), places, edges)
    nodes = np.empty_like(places)
    nodes[places] = np.arange(graph.n)
    edges = edges[nodes]
    is_root, is_head = edges == ROOT, heads[edges] == nodes
    parents = np.where(is_root, ROOT, places[np.where(is_head, tails[edges], heads[edges])])
    signs = np.where(is_root, 0.0, np.where(is_head, 1.0, -1.0))
    return Rooted(nodes, parents, chosen[edges], signs, graph.sizes[nodes])
