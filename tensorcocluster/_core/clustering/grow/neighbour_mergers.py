"""Ward's rule where only clusters that are adjacent in a graph may merge."""

import math

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...graph import Graph
from .agglomerative import ward_cost
from .tree import Tree


@kernel
def _merge_neighbours(
    means: Floats, sizes: Floats, edges: Floats, power: float, places: Integers, merges: Floats
) -> None:
    """Merge adjacent clusters, the cheapest pair first, and write each merge to `merges`.

    A pair's cost is Ward's, divided by the length of their border to the given `power`.

    Each column of `edges` holds a head, a tail, a border's length and a cost. A negative cost is
    yet to be computed, as all are at the start. `places` is scratch space that starts at −1. Each
    row of `merges` receives the two nodes, and the λ at which convex clustering would fuse those
    two if they were alone.
    """
    count = edges.shape[1]
    a = -1
    b = -1
    for merge in range(len(merges)):
        least, best = math.inf, 0
        for edge in range(count):
            if edges[3, edge] < 0:
                i, j = int(edges[0, edge]), int(edges[1, edge])
                places[i] = places[j] = -1
                edges[3, edge] = ward_cost(means, sizes, i, j) / edges[2, edge] ** power
            if edges[3, edge] < least:
                least, best = edges[3, edge], edge
        a = int(edges[0, best])
        b = int(edges[1, best])
        length = edges[2, best]
        mass = sizes[a] * sizes[b] / (sizes[a] + sizes[b])
        merges[merge, 0] = a
        merges[merge, 1] = b
        merges[merge, 2] = math.sqrt(least * length**power * mass) / length
        for c in range(means.shape[1]):
            means[a, c] += (means[b, c] - means[a, c]) * mass / sizes[a]
        sizes[a] += sizes[b]
        # Move the edges of b to a. Drop the edge between the two, and add up parallel edges.
        edge = 0
        while edge < count:
            i, j = int(edges[0, edge]), int(edges[1, edge])
            touches_pair = i in (a, b) or j in (a, b)
            other = j if i in (a, b) else i
            if not touches_pair:
                edge += 1
            elif other in (a, b) or places[other] >= 0:
                if other not in (a, b):
                    edges[2, places[other]] += edges[2, edge]
                count -= 1
                for row in range(4):
                    edges[row, edge] = edges[row, count]
            else:
                edges[0, edge] = a
                edges[1, edge] = other
                edges[3, edge] = -1
                places[other] = edge
                edge += 1


class NeighbourMergers:
    """The nested partitions from merging adjacent regions.

    With `power` 0 the cost of a merge is Ward's. With `power` 1 it is Ward's divided by the length
    of the border that the merge removes, which leaves shorter borders.
    """

    def __init__(self, means: Floats, graph: Graph, power: float) -> None:
        self._graph = graph
        edges = np.array([graph.heads, graph.tails, graph.weights, -np.ones(graph.n_edges)])
        merges = np.empty((graph.n - graph.n_pieces, 3))
        places = np.full(graph.n, -1)
        _merge_neighbours(means.copy(), graph.sizes.copy(), edges, power, places, merges)
        heads, tails = merges[:, :2].T.astype(np.int64, order="C")
        self._merges = Graph(graph.n, heads, tails, np.maximum.accumulate(merges[:, 2]))

    def level(self, count: int) -> Integers:
        """Return the regions' labels when `count` clusters are left."""
        return self._merges.components(np.arange(self._merges.n_edges) < self._graph.n - count)

    def tree(self) -> Tree:
        """Return the merges as a tree. Separate pieces of the graph join at twice the last λ."""
        merges = self._merges
        n = self._graph.n
        roots = np.setdiff1d(np.arange(n), merges.tails).tolist()
        last = 2 * merges.weights.max(initial=0.0) or 1.0
        steps = [*zip(merges.heads.tolist(), merges.tails.tolist(), merges.weights, strict=True)]
        nodes = list(range(n))
        sizes = [1] * n
        rows = []
        for a, b, lam in steps + [(roots[0], root, last) for root in roots[1:]]:
            sizes[a] += sizes[b]
            rows.append((*sorted((nodes[a], nodes[b])), lam, sizes[a]))
            nodes[a] = n + len(rows) - 1
        graph = Graph(n, self._graph.heads, self._graph.tails, self._graph.weights)
        return Tree(np.array(rows, float).reshape(-1, 4), graph)
