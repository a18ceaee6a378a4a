"""Change a mode's clusters as little as is needed for each to have `min_cluster_size` slices.

Small clusters join their nearest, as long as the count may fall. If it may not, they are filled up
with the slices nearest to them. That could break a connected cluster, so those are merged anyway,
and others are then split.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from .._core.arrays import Floats, Integers
from .._core.clustering.centres import cluster_means, squares_to_centre
from .._core.graph import Graph
from .._core.partition import first_members, n_groups, renumber


def _with_smallest_merged(points: Floats, labels: Integers, graph: Graph | None) -> Integers:
    """Merge the smallest cluster that has a neighbour with the one that Ward's rule picks."""
    means, sizes = cluster_means(points, labels), np.bincount(labels)
    if graph:
        between = graph.contract(labels)
        smallest = np.where(between.degrees() > 0, sizes, np.inf).argmin()
        starts, neighbours, _ = between.rows
        others = neighbours[starts[smallest] : starts[smallest + 1]]
    else:
        smallest = sizes.argmin()
        others = np.delete(np.arange(len(sizes)), smallest)
    squares = np.sum((means[others] - means[smallest]) ** 2, axis=1)
    host = others[np.argmin(squares * sizes[others] / (sizes[others] + sizes[smallest]))]
    return renumber(np.where(labels == smallest, host, labels))


def _filled(points: Floats, labels: Integers, least: int) -> Integers:
    """Give each small cluster the slices that cost least to move, among those that others spare."""
    labels, means, sizes = labels.copy(), cluster_means(points, labels), np.bincount(labels)
    to_own = squares_to_centre(points, means, labels)
    for cluster in np.flatnonzero(sizes < least):
        for moved in np.argsort(np.sum((points - means[cluster]) ** 2, axis=1) - to_own):
            if sizes[labels[moved]] > least:
                sizes[[labels[moved], cluster]] += -1, 1
                labels[moved] = cluster
            if sizes[cluster] == least:
                break
    return labels


class _Forest:
    """A spanning tree of the shortest edges within each cluster, with a root in each."""

    def __init__(self, points: Floats, labels: Integers, graph: Graph) -> None:
        within = np.flatnonzero(labels[graph.heads] == labels[graph.tails])
        lengths = np.linalg.norm(points[graph.heads[within]] - points[graph.tails[within]], axis=1)
        edges, n = graph.spanning_forest(within[np.argsort(lengths, kind="stable")]), graph.n
        # One more node joins the roots, so that a single search reaches every tree.
        joined = Graph(n + 1, graph.heads[edges], graph.tails[edges], np.ones(len(edges)))
        roots = first_members(joined.components()[:n])
        matrix = joined.with_edges(roots, np.full(len(roots), n), 1.0).matrix()
        # Up to 1.17.0, SciPy's searches take only 32-bit indices.
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
        order, parents = breadth_first_order(matrix, n)
        self.parents = np.where(parents[:n] == n, np.arange(n), parents[:n])
        self.upwards = order[: len(roots) : -1].tolist()
        """The slices that are no roots, each before its parent."""

    def pieces(self, is_cut: np.ndarray) -> Integers:
        """Return the labels after parting some slices from their parents."""
        n = len(self.parents)
        return Graph(n, np.arange(n), self.parents, np.ones(n)).components(~is_cut)


def _with_best_split(points: Floats, labels: Integers, graph: Graph, least: int) -> Integers | None:
    """Cut off the branch that lowers the sum of squares most, if any leaves both sides enough."""
    forest = _Forest(points, labels, graph)
    below = np.c_[np.ones(len(points)), points - cluster_means(points, labels)[labels]]
    for child in forest.upwards:
        below[forest.parents[child]] += below[child]
    sizes, rests = below[:, 0], np.bincount(labels)[labels] - below[:, 0]
    if not (may_cut := np.minimum(sizes, rests) >= least).any():
        return None
    gains = np.sum(below[:, 1:] ** 2, axis=1) * (1 / sizes + 1 / np.maximum(rests, 1))
    return forest.pieces(np.arange(len(points)) == np.where(may_cut, gains, -1).argmax())


def _most_regions(points: Floats, graph: Graph, least: int) -> Integers:
    """Cut off each branch as soon as it is large enough. Only the roots may be left with less."""
    forest, sizes = _Forest(points, graph.components(), graph), np.ones(graph.n)
    for child in forest.upwards:
        if sizes[child] < least:
            sizes[forest.parents[child]] += sizes[child]
    return forest.pieces(sizes >= least)


def _merged(
    points: Floats, labels: Integers, graph: Graph | None, least: int, counts: range
) -> Integers:
    """Merge until no cluster is small, and the count is among `counts` or below them."""
    fewest = graph.n_pieces if graph else counts[0]
    while (count := n_groups(labels)) > fewest and (
        np.bincount(labels).min() < least or (count > counts[0] and count not in counts)
    ):
        labels = _with_smallest_merged(points, labels, graph)
    return labels


def with_least_size(
    points: Floats, labels: Integers, graph: Graph | None, least: int, counts: range
) -> Integers | None:
    """Return clusters of `least` slices or more, whose count is among `counts`.

    `points` has a row for each slice. The result is None if no connected clusters were found. In a
    chain that cannot happen, but in other graphs the problem is hard, and there may be some.
    """
    labels = _merged(points, labels, graph, least, counts)
    if graph is None:
        return renumber(_filled(points, labels, least))
    while n_groups(labels) < counts[0]:
        if (finer := _with_best_split(points, labels, graph, least)) is None:
            labels = _merged(points, _most_regions(points, graph, least), graph, least, counts[:1])
            break
        labels = finer
    is_met = n_groups(labels) in counts and np.bincount(labels).min() >= least
    return renumber(labels) if is_met else None
