"""Grow: a convex clustering tree on a mode's coordinates, and the partitions that it offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats, Integers
from ..._problem.graph import Graph
from ..._weights.neighbours import by_likeness
from .agglomerative import Mergers, Runs
from .divisive import Division, divide, settle
from .landmarks import MOST_POINTS, Landmarks
from .neighbour_mergers import NeighbourMergers
from .regions import Regions
from .tree import Tree, convex_tree, neighbour_graph

# Every count up to this is a candidate, so it bounds the time of the choice.
MOST_CLUSTERS = 200
# Beyond this many points, Ward's rule starts from the tree's small branches.
_MOST_MERGED = 600
# Real clusters show in directions below the edge of the noise, so the views have at least these.
LEAST_PLAIN, _LEAST_EQUALISED = 8, 15
# The share of the mean square that keeps central points from being pushed out.
_SOFTENING = 0.5


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """A tree on `views` of the points. It offers partitions into at most `most` clusters."""

    points: Landmarks
    views: Sequence[Floats]
    dendrogram: Tree
    most: int

    @property
    def connectivity(self) -> Graph | None:
        """The graph of the slices, if each cluster must be connected in one."""
        return None

    @property
    def least(self) -> int:
        return self.connectivity.n_pieces if self.connectivity else 1

    @cached_property
    def neighbours(self) -> Graph:
        """The graph of similar points."""
        return self.dendrogram.graph

    @cached_property
    def division(self) -> Division:
        return divide(self.dendrogram, self.most)

    @cached_property
    def _merged(self) -> list[Mergers]:
        n = self.points.n
        finest = np.arange(n) if n <= max(_MOST_MERGED, self.most) else self.division.finest
        return [Mergers(view, finest, self.points.masses) for view in self.views]

    def divided(self, count: int) -> Integers:
        """The partition from the top down, which follows the graph."""
        return settle(self.dendrogram, self.division.level(count))

    def merged(self, count: int, view: int = 0) -> Integers:
        """The partition from the bottom up, which favours compact clusters."""
        return self._merged[view].level(count)


@dataclass(frozen=True, eq=False)
class RegionTree(ClusterTree):
    """One in which only neighbours fuse, so that every cluster is connected."""

    points: Regions
    ward: NeighbourMergers

    @property
    def connectivity(self) -> Graph:
        return self.points.connectivity

    @cached_property
    def neighbours(self) -> Graph:
        """In more than a chain, like regions that lie apart would be no community."""
        if self.connectivity.is_chain or not self.connectivity.n_edges:
            return neighbour_graph(self.views)
        return by_likeness(self.dendrogram.graph, self.views[0])

    @cached_property
    def _with_short_borders(self) -> Runs | NeighbourMergers:
        if self.connectivity.is_chain:
            return Runs(self.views[0], self.points.masses, self.dendrogram, self.most)
        return NeighbourMergers(self.points, 1.0)

    def divided(self, count: int) -> Integers:
        return self._with_short_borders.level(count)

    def merged(self, count: int, view: int = 0) -> Integers:
        return self.divided(count) if self.connectivity.is_chain else self.ward.level(count)


def _cluster_tree(points: Landmarks, views: Sequence[Floats], count: int = 0) -> ClusterTree:
    dendrogram = convex_tree(np.hstack(views), neighbour_graph(views))
    return ClusterTree(points, views, dendrogram, min(max(MOST_CLUSTERS, count), points.n))


def grow(coordinates: Floats, connectivity: Graph | None = None, count: int = 0) -> ClusterTree:
    """Grow a tree on the coordinates as they are, with room for `count` clusters."""
    if connectivity is None:
        most = MOST_POINTS if count <= MOST_CLUSTERS else len(coordinates)
        points = Landmarks.of(coordinates, most)
        return _cluster_tree(points, [points.points], count)
    spare = connectivity.n_pieces - 1
    regions = Regions.within(coordinates, connectivity, max(MOST_POINTS + spare, count))
    ward, most = NeighbourMergers(regions, 0.0), min(max(MOST_CLUSTERS + spare, count), regions.n)
    return RegionTree(regions, [regions.points], ward.tree(), most, ward)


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
    return _cluster_tree(points, views)
