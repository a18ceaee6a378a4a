"""Partitions with a small sum of squares.

They come from Ward's rule, among all clusters or among those that are adjacent in a graph, or are
the best runs along a chain.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel, routine
from ...graph import Graph
from ...partition import label_components, n_groups
from ..centres import cluster_means
from ..sizes import SAMPLED_SLICES
from .tree import Tree


@routine
def ward_cost(means: Floats, sizes: Floats, a: int, b: int) -> float:
    """Return by how much merging two clusters raises the sum of squares."""
    squares = 0.0
    for c in range(means.shape[1]):
        squares += (means[a, c] - means[b, c]) ** 2
    return float(squares * sizes[a] * sizes[b] / (sizes[a] + sizes[b]))


@kernel
def _ward(means: Floats, sizes: Floats, chain: Integers, pairs: Integers, costs: Floats) -> None:
    """Merge all clusters by Ward's rule, and write each merge to `pairs` and its cost to `costs`.

    This is the nearest-neighbour chain algorithm: follow nearest neighbours until two clusters are
    each other's nearest, and merge those. The merges do not come in order of cost. SciPy's version
    cannot start from clusters of different sizes.
    """
    length = 0
    for merge in range(len(costs)):
        while True:
            if length == 0:
                chain[0] = 0
                length = 1
            a = chain[length - 1]
            # The cluster before a in the chain wins a tie, so that the chain ends.
            b = before = chain[length - 2] if length > 1 else -1
            least = ward_cost(means, sizes, a, before) if length > 1 else math.inf
            for other in range(len(sizes)):
                # The first coordinate alone shows that most clusters cost more than the least.
                bound = (means[a, 0] - means[other, 0]) ** 2 * sizes[a] * sizes[other]
                may_cost_less = bound <= least * (sizes[a] + sizes[other]) * (1 + 1e-9)
                if may_cost_less & (sizes[other] > 0) & (other != a) & (other != before):
                    cost = ward_cost(means, sizes, a, other)
                    if cost < least:
                        b = other
                        least = cost
            if b == before or length == len(chain):
                break
            chain[length] = b
            length = length + 1
        a, b, length = min(a, b), max(a, b), length - 2
        for c in range(means.shape[1]):
            means[a, c] += (means[b, c] - means[a, c]) * sizes[b] / (sizes[a] + sizes[b])
        sizes[a] = sizes[a] + sizes[b]
        sizes[b] = 0
        pairs[0, merge] = a
        pairs[1, merge] = b
        costs[merge] = least


class Mergers:
    """The nested partitions that Ward's rule makes, starting from the clusters of `finest`."""

    def __init__(self, points: Floats, finest: Integers, masses: Floats) -> None:
        self._finest = finest
        self.most = n_groups(finest)
        self._pairs = np.empty((2, self.most - 1), np.int64)
        costs = np.empty(self.most - 1)
        means = cluster_means(points, finest, masses)
        sizes = np.bincount(finest, masses)
        _ward(means, sizes, np.empty(self.most + 1, np.int64), self._pairs, costs)
        self._merge_ranks = np.argsort(np.argsort(costs, kind="stable"))

    def level(self, count: int) -> Integers:
        merged = np.empty(self.most, np.int64)
        label_components(
            self._pairs[0], self._pairs[1], self._merge_ranks < self.most - count, merged
        )
        return merged[self._finest]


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


def best_runs(sums: Floats, places: Floats) -> Iterator[tuple[float, Integers]]:
    """Yield the best cut of a sequence of points into two runs, then three, and so on.

    `sums` and `places` are the cumulative sums of the points and of their masses at each possible
    cut, starting from zero. Each step of the dynamic program yields the sum of squares that the
    best runs explain, and for each cut the start of the last run that ends there.
    """
    lengths = places - places[:, None]
    squares = (sums**2).sum(axis=1)
    explained = (squares + squares[:, None] - 2 * sums @ sums.T) / np.maximum(lengths, 1)
    gains = np.where(lengths > 0, explained, -np.inf)
    best = gains[0]
    while True:
        totals = best[:, None] + gains
        best = totals.max(axis=0)
        yield float(best[-1]), totals.argmax(axis=0)


class Runs:
    """The partitions of a chain into runs of consecutive points with the least sum of squares.

    A run may end only at one of the links of the chain that fuse last in `tree`.
    """

    def __init__(self, points: Floats, masses: Floats, tree: Tree, most: int) -> None:
        self._n = n = len(points)
        latest_links = np.argsort(-tree.meetings(np.arange(n - 1), np.arange(1, n)))
        # The search is quadratic in the number of possible cuts, so keep only a few hundred.
        self._ends = np.concatenate(
            [[0], np.sort(latest_links[: max(SAMPLED_SLICES, most)]) + 1, [n]]
        )
        sums = np.vstack([0 * points[0], np.cumsum(points * masses[:, None], axis=0)])[self._ends]
        self._best_runs = best_runs(sums, np.append(0, np.cumsum(masses))[self._ends])
        self._starts: list[Integers] = [np.zeros(len(self._ends), np.int64)]
        self.most = len(self._ends) - 1

    def level(self, count: int) -> Integers:
        while len(self._starts) < count:
            self._starts.append(next(self._best_runs)[1])
        is_start = np.zeros(self._n, np.int64)
        end = self.most
        for starts in self._starts[count - 1 : 0 : -1]:
            end = starts[end]
            is_start[self._ends[end]] = 1
        return np.cumsum(is_start)
