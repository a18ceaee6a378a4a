"""A mode's tree over all its slices, and the other levels of a partition in it."""

import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ...distinct import on_slices
from ...graph import Graph
from ...linkage import leaf_order, middles
from ...partition import first_members, n_groups, renumber, stable_order
from ...regions import owners
from .cluster_tree import MOST_CLUSTERS, ClusterTree
from .divisive import divide
from .tree import Tree


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A tree on points, each of which is one slice and stands for others."""

    linkage: Floats
    graph: Graph
    originals: Integers
    point_of_slice: Integers

    @classmethod
    def of(cls, tree: ClusterTree, seen: Integers, n: int, graph: Graph | None) -> "Hierarchy":
        """A slice with no entry goes with a neighbour in `graph`, or else with the most central."""
        points = tree.points
        if graph:
            own = points.of_slice[owners(graph, seen)]
        else:
            own = np.full(n, (points.points**2).sum(axis=1).argmin())
            own[seen] = points.of_slice
        return cls(tree.dendrogram.linkage, tree.dendrogram.graph, seen[points.originals], own)

    @cached_property
    def on_slices(self) -> Tree:
        """The tree in which each point's slices join first, at the height zero."""
        own, n, m = self.point_of_slice, len(self.point_of_slice), len(self.originals)
        order = stable_order(own)
        masses, joins = np.bincount(own), np.append(False, np.diff(own[order]) == 0)
        ends = np.cumsum(masses)
        nodes = np.where(joins, n - 1 + np.cumsum(joins), order)
        places = np.flatnonzero(joins)
        ranks = places - (ends - masses)[own[order[places]]]
        first = np.column_stack([order[places], nodes[places - 1], 0 * places, ranks + 1])
        children, sizes = self.linkage[:, :2].astype(np.int64), masses.tolist()
        for a, b in children.tolist():
            sizes.append(sizes[a] + sizes[b])
        renamed = np.append(nodes[ends - 1], np.arange(2 * n - m, 2 * n - 1))[children]
        linkage = np.vstack([first, np.column_stack([renamed, self.linkage[:, 2], sizes[m:]])])
        linkage[:, :2].sort(axis=1)
        is_chain = self.graph.follows_order and (np.diff(own) >= 0).all()
        graph = Graph.chain(n) if is_chain else on_slices(self.graph, own, self.originals)
        return Tree(linkage, graph)


def _cheapest_forest(graph: Graph, heights: Integers, count: int) -> Integers:
    """Fuse edges from the lowest up, until `count` pieces are left."""
    order = np.argsort(heights, kind="stable")
    ranked = Graph(graph.n, graph.heads[order], graph.tails[order], graph.weights)
    places = np.arange(graph.n_edges)
    fused = bisect.bisect_left(
        range(graph.n_edges), True, key=lambda k: n_groups(ranked.components(places < k)) <= count
    )
    return ranked.components(places < fused)


def connected_level(tree: Tree, graph: Graph, labels: Integers, count: int) -> Integers:
    """As `other_level`, but only neighbours in `graph` merge, and no cluster falls apart."""
    if count < n_groups(labels):
        between, leaves = graph.contract(labels), middles(leaf_order(tree.linkage), labels)
        heights = tree.meetings(leaves[between.heads], leaves[between.tails])
        return renumber(_cheapest_forest(between, heights, count)[labels])
    is_within = labels[graph.heads] == labels[graph.tails]
    # A solve joins equal slices, whether or not they touch.
    strays = first_members(graph.components(is_within))
    heads = np.append(graph.heads[is_within], first_members(labels)[labels[strays]])
    tails = np.append(graph.tails[is_within], strays)
    within = Graph(graph.n, heads, tails, np.ones(len(heads)))
    return _cheapest_forest(within, tree.meetings(heads, tails), count)


def other_level(tree: Tree, labels: Integers, count: int) -> Integers:
    """Merge or split the clusters of `labels` along the tree, until there are `count`."""
    found, order = n_groups(labels), leaf_order(tree.linkage)
    if count < found:
        leaves = middles(order, labels)
        leaves = leaves[np.argsort(np.argsort(order)[leaves])]
        merged = np.empty(found, np.int64)
        merged[labels[leaves]] = _parted(tree.meetings(leaves[:-1], leaves[1:]), count)
        return renumber(merged[labels])
    labels = divide(tree, min(count, found + MOST_CLUSTERS), labels).finest
    grouped = order[stable_order(labels[order])]
    heights = tree.meetings(grouped[:-1], grouped[1:])
    heights[np.diff(labels[grouped]) != 0] = 2 * len(labels)
    finer = np.empty_like(labels)
    finer[grouped] = _parted(heights, count)
    return renumber(finer)


def _parted(heights: Integers, count: int) -> Integers:
    """Label a row of leaves, parted where neighbours meet highest."""
    opens = np.zeros(len(heights) + 1, np.int64)
    opens[np.argsort(-heights, kind="stable")[: count - 1] + 1] = 1
    return np.cumsum(opens)
