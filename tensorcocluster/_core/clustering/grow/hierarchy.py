"""A mode's tree over all its slices, and coarser or finer versions of a partition along it."""

from collections.abc import Sequence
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
from .divisive import Division
from .tree import Tree


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A mode's tree as a fitted model keeps it: on points that stand for all the slices.

    `linkage` and `graph` are on the points. `originals` has the slice that represents each point,
    and `point_of_slice` the point that stands for each slice.
    """

    linkage: Floats
    graph: Graph
    originals: Integers
    point_of_slice: Integers

    @classmethod
    def of(cls, tree: ClusterTree, seen: Integers, n: int, graph: Graph | None) -> "Hierarchy":
        """Return the hierarchy of all n slices, from a tree on the `seen` ones.

        A slice with no observed entry goes with its nearest seen slice in `graph`. Without a graph
        it goes with the point nearest to the mean.
        """
        points = tree.points
        if graph:
            point_of_slice = points.of_slice[owners(graph, seen)]
        else:
            point_of_slice = np.full(n, (points.points**2).sum(axis=1).argmin())
            point_of_slice[seen] = points.of_slice
        return cls(
            tree.dendrogram.linkage, tree.dendrogram.graph, seen[points.originals], point_of_slice
        )

    @classmethod
    def without_merges(cls, graph: Graph) -> "Hierarchy":
        return cls(np.empty((0, 4)), graph, np.arange(graph.n), np.arange(graph.n))

    def spread(self, places: Integers, own: Integers) -> "Hierarchy":
        """Return the hierarchy of more slices, each of which goes with the one at its `places`.

        `own` has, for each slice of this hierarchy, its position among them all.
        """
        return Hierarchy(self.linkage, self.graph, own[self.originals], self.point_of_slice[places])

    def with_outliers(self, groups: Sequence[Integers]) -> "Hierarchy":
        """Return the hierarchy with a new point for each group of slices. They join last, in turn.

        None of the slices may be the original of its point.
        """
        m, places = len(self.originals), np.arange(len(groups))
        originals = np.array([group[0] for group in groups], np.int64)
        point_of_slice = self.point_of_slice.copy()
        for place, group in enumerate(groups):
            point_of_slice[group] = m + place
        linkage = self.linkage.copy()
        linkage[:, :2] += len(groups) * (linkage[:, :2] >= m)
        roots = np.where(m + places > 1, 2 * m - 2 + len(groups) + places, 0)
        heights = linkage[:, 2].max(initial=0) or 1.0
        last = np.c_[m + places, roots, heights * (2 + places / len(originals)), m + 1 + places]
        last[:, :2].sort(axis=1)
        graph = Graph(m + len(groups), self.graph.heads, self.graph.tails, self.graph.weights)
        # Each hangs from the point that it went with, by an edge that is weaker than any other.
        weakest = self.graph.weights.min(initial=1) / 10
        graph = graph.with_edges(m + places, self.point_of_slice[originals], weakest)
        return Hierarchy(
            np.vstack([linkage, last]), graph, np.append(self.originals, originals), point_of_slice
        )

    @cached_property
    def on_slices(self) -> Tree:
        """The tree with a leaf for each slice. Each point's slices join first, at height zero."""
        point_of_slice = self.point_of_slice
        n = len(self.point_of_slice)
        m = len(self.originals)
        # Sort the slices by point. Each slice after a point's first joins those before it.
        order = stable_order(point_of_slice)
        masses = np.bincount(point_of_slice)
        joins = np.append(False, np.diff(point_of_slice[order]) == 0)
        ends = np.cumsum(masses)
        nodes = np.where(joins, n - 1 + np.cumsum(joins), order)
        places = np.flatnonzero(joins)
        ranks = places - (ends - masses)[point_of_slice[order[places]]]
        first_merges = np.column_stack([order[places], nodes[places - 1], 0 * places, ranks + 1])
        # The merges of the points follow, with their nodes renumbered and their sizes in slices.
        children = self.linkage[:, :2].astype(np.int64)
        sizes = masses.tolist()
        for a, b in children.tolist():
            sizes.append(sizes[a] + sizes[b])
        renamed = np.append(nodes[ends - 1], np.arange(2 * n - m, 2 * n - 1))[children]
        linkage = np.vstack(
            [first_merges, np.column_stack([renamed, self.linkage[:, 2], sizes[m:]])]
        )
        linkage[:, :2].sort(axis=1)
        is_chain = self.graph.follows_order and (np.diff(point_of_slice) >= 0).all()
        graph = (
            Graph.chain(n) if is_chain else on_slices(self.graph, point_of_slice, self.originals)
        )
        return Tree(linkage, graph)


def _cheapest_forest(graph: Graph, heights: Integers, count: int) -> Integers:
    """Return the components after fusing edges, lowest `heights` first, until `count` are left."""
    is_fused = np.zeros(graph.n_edges, bool)
    is_fused[graph.spanning_forest(np.argsort(heights, kind="stable"))[: graph.n - count]] = True
    return graph.components(is_fused)


def connected_level(tree: Tree, graph: Graph, labels: Integers, count: int) -> Integers:
    """Return `count` clusters as `other_level` does, but keep each connected in `graph`."""
    if count < n_groups(labels):
        between = graph.contract(labels)
        leaves = middles(leaf_order(tree.linkage), labels)
        heights = tree.meetings(leaves[between.heads], leaves[between.tails])
        return renumber(_cheapest_forest(between, heights, count)[labels])
    is_within = labels[graph.heads] == labels[graph.tails]
    # A cluster may be in several pieces, because a solve joins equal slices even if they are not
    # adjacent. Link each piece to the cluster's first slice.
    piece_starts = first_members(graph.components(is_within))
    heads = np.append(graph.heads[is_within], first_members(labels)[labels[piece_starts]])
    tails = np.append(graph.tails[is_within], piece_starts)
    within = Graph(graph.n, heads, tails, np.ones(len(heads)))
    return _cheapest_forest(within, tree.meetings(heads, tails), count)


def other_level(tree: Tree, labels: Integers, count: int) -> Integers:
    """Return `count` clusters, by merging or splitting those of `labels` along the tree."""
    found = n_groups(labels)
    order = leaf_order(tree.linkage)
    if count < found:
        leaves = middles(order, labels)
        leaves = leaves[np.argsort(np.argsort(order)[leaves])]
        merged = np.empty(found, np.int64)
        merged[labels[leaves]] = _cut_at_highest(tree.meetings(leaves[:-1], leaves[1:]), count)
        return renumber(merged[labels])
    # Split by normalised cuts as far as is affordable, and make any further splits by height.
    labels = Division(tree, labels).up_to(min(count, found + MOST_CLUSTERS)).finest
    grouped = order[stable_order(labels[order])]
    heights = tree.meetings(grouped[:-1], grouped[1:])
    heights[np.diff(labels[grouped]) != 0] = 2 * len(labels)
    finer = np.empty_like(labels)
    finer[grouped] = _cut_at_highest(heights, count)
    return renumber(finer)


def _cut_at_highest(heights: Integers, count: int) -> Integers:
    """Return labels that cut a row of leaves into `count` runs, at the highest `heights`.

    `heights[i]` is the height at which leaves i and i + 1 join.
    """
    is_start = np.zeros(len(heights) + 1, np.int64)
    is_start[np.argsort(-heights, kind="stable")[: count - 1] + 1] = 1
    return np.cumsum(is_start)
