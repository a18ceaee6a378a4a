"""Grow: a convex clustering tree on a mode's coordinates, and the partitions that it offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats, Integers
from ..._problem.graph import Graph
from .agglomerative import Mergers, Runs
from .divisive import Division, divide, settle
from .landmarks import MOST_POINTS, Landmarks
from .tree import Tree, convex_tree, neighbour_graph

MOST_CLUSTERS = 200
# Beyond this many points, Ward's rule starts from the tree's small branches.
_MOST_MERGED = 600
LEAST_PLAIN, _LEAST_EQUALISED = 8, 15
_SOFTENING = 0.5


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """A tree on `views` of the points. It offers partitions into at most `most` clusters."""

    points: Landmarks
    views: Sequence[Floats]
    dendrogram: Tree
    is_ordered: bool
    most: int

    @cached_property
    def neighbours(self) -> Graph:
        """The graph of similar points. An ordered mode's tree grows on a chain instead."""
        return neighbour_graph(self.views) if self.is_ordered else self.dendrogram.graph

    @cached_property
    def division(self) -> Division:
        return divide(self.dendrogram, self.most)

    @cached_property
    def _merged(self) -> list[Mergers] | list[Runs]:
        if self.is_ordered:
            return [Runs(self.views[0], self.dendrogram, self.most)]
        n = self.points.n
        finest = np.arange(n) if n <= max(_MOST_MERGED, self.most) else self.division.finest
        return [Mergers(view, finest, self.points.masses) for view in self.views]

    def divided(self, count: int) -> Integers:
        """The partition from the top down, which follows the graph."""
        if self.is_ordered:
            return self.merged(count)
        return settle(self.dendrogram, self.division.level(count))

    def merged(self, count: int, view: int = 0) -> Integers:
        """The partition from the bottom up, which favours compact clusters."""
        return self._merged[view].level(count)


def _cluster_tree(
    points: Landmarks, views: Sequence[Floats], is_ordered: bool, count: int
) -> ClusterTree:
    graph = Graph.chain(points.n) if is_ordered else neighbour_graph(views)
    most = min(max(MOST_CLUSTERS, count), points.n)
    return ClusterTree(points, views, convex_tree(np.hstack(views), graph), is_ordered, most)


def _points(coordinates: Floats, is_ordered: bool, count: int) -> Landmarks:
    if is_ordered:
        return Landmarks.in_order(coordinates)
    return Landmarks.of(coordinates, MOST_POINTS if count <= MOST_CLUSTERS else len(coordinates))


def grow(coordinates: Floats, is_ordered: bool = False, count: int = 0) -> ClusterTree:
    """Grow a tree on the coordinates as they are, with room for `count` clusters."""
    points = _points(coordinates, is_ordered, count)
    return _cluster_tree(points, [points.points], is_ordered, count)


def _equalised(points: Floats) -> Floats:
    """Halve the lead of the strong directions, on a log scale, and that of the far points."""
    points = points / np.sqrt(np.linalg.norm(points, axis=0) + 1e-300)
    squares = (points**2).sum(axis=1, keepdims=True)
    return points / np.sqrt(squares + _SOFTENING * squares.mean() + 1e-300)


def grow_on_two_views(coordinates: Floats, rank: int) -> ClusterTree:
    """Grow a tree on two views, since the strongest directions need not be the telling ones."""
    points = Landmarks.of(coordinates[:, : max(rank, _LEAST_EQUALISED)])
    views = [points.points[:, : max(rank, LEAST_PLAIN)], _equalised(points.points)]
    views = [np.ascontiguousarray(v) / (np.linalg.norm(v) / np.sqrt(points.n) or 1) for v in views]
    return _cluster_tree(points, views, False, 0)
