"""A mode's tree over all its slices, and the other levels of a partition in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats, Integers
from ..._path.tree import leaf_order
from ..._problem.graph import Graph
from ..._problem.partition import n_groups, renumber, stable_order
from ..._weights.distinct import on_slices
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
    def of(cls, tree: ClusterTree, seen: Integers, n: int) -> "Hierarchy":
        """A slice with no entry goes with the one before it, or else with the most central one."""
        points = tree.points
        if tree.is_ordered:
            own = np.maximum(np.searchsorted(seen, np.arange(n), side="right") - 1, 0)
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


def other_level(tree: Tree, labels: Integers, count: int) -> Integers:
    """Merge or split the clusters of `labels` along the tree, until there are `count`."""
    found, is_ordered = n_groups(labels), tree.graph.follows_order
    if count > found and not is_ordered:
        labels = divide(tree, min(count, found + MOST_CLUSTERS), labels).finest
    order = np.arange(len(labels)) if is_ordered else leaf_order(tree.linkage)
    grouped = order[stable_order(labels[order])]
    if count < found:
        # A cluster stands where its middle slice does, which is within its main branch.
        sizes = np.bincount(labels)
        middles = grouped[np.cumsum(sizes) - (sizes + 1) // 2]
        leaves = middles[np.argsort(np.argsort(order)[middles])]
        merged = np.empty(found, np.int64)
        merged[labels[leaves]] = _parted(tree.meetings(leaves[:-1], leaves[1:]), count)
        return renumber(merged[labels])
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
