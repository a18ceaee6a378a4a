"""Grow: a convex clustering tree on a mode's coordinates, and the partitions that it offers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ...graph import Graph
from ...neighbours import by_likeness
from .agglomerative import Mergers, Runs
from .divisive import Division, divide, settle
from .landmarks import ENSEMBLE_POINTS, MOST_POINTS, Landmarks
from .neighbour_mergers import NeighbourMergers
from .regions import Regions
from .tree import Tree, convex_tree, neighbour_graph

# Every count up to this is a candidate, so it bounds the time of the choice.
MOST_CLUSTERS = 200
# Most searches end below this count, so what larger ones need is made only on demand.
FEW_CLUSTERS = 24


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """A tree on a `view` of the points. It offers partitions into at most `most` clusters."""

    points: Landmarks
    view: Floats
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
    def _first_splits(self) -> Division:
        return divide(self.dendrogram, FEW_CLUSTERS)

    @cached_property
    def _merged(self) -> Mergers:
        """Among many points, Ward's rule starts from the tree's small branches."""
        n = self.points.n
        finest = np.arange(n) if n <= max(ENSEMBLE_POINTS, self.most) else self.division.finest
        return Mergers(self.view, finest, self.points.masses)

    def divided(self, count: int) -> Integers:
        """The partition from the top down, which follows the graph."""
        division = self._first_splits if count <= FEW_CLUSTERS else self.division
        return settle(self.dendrogram, division.level(count))

    def merged(self, count: int) -> Integers:
        """The partition from the bottom up, which favours compact clusters."""
        return self._merged.level(count)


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
            return neighbour_graph(self.view)
        return by_likeness(self.dendrogram.graph, self.view)

    @cached_property
    def _with_short_borders(self) -> Runs | NeighbourMergers:
        if self.connectivity.is_chain:
            return Runs(self.view, self.points.masses, self.dendrogram, self.most)
        return NeighbourMergers(self.view, self.points.graph, 1.0)

    def divided(self, count: int) -> Integers:
        return self._with_short_borders.level(count)

    def merged(self, count: int) -> Integers:
        return self.divided(count) if self.connectivity.is_chain else self.ward.level(count)


def points_of(
    coordinates: Floats, connectivity: Graph | None, count: int = 0, most: int = MOST_POINTS
) -> Landmarks:
    """Return about `most` points that stand for the slices, or enough for `count` clusters."""
    if connectivity is None:
        return Landmarks.of(coordinates, most if count <= MOST_CLUSTERS else len(coordinates))
    spare = connectivity.n_pieces - 1
    return Regions.within(coordinates, connectivity, max(MOST_POINTS + spare, count))


def tree_on(points: Landmarks, view: Floats, count: int = 0) -> ClusterTree:
    if isinstance(points, Regions):
        ward = NeighbourMergers(view, points.graph, 0.0)
        most = min(max(MOST_CLUSTERS + points.graph.n_pieces - 1, count), points.n)
        return RegionTree(points, view, ward.tree(), most, ward)
    dendrogram = convex_tree(view, neighbour_graph(view))
    return ClusterTree(points, view, dendrogram, min(max(MOST_CLUSTERS, count), points.n))


def grow(coordinates: Floats, connectivity: Graph | None = None, count: int = 0) -> ClusterTree:
    """Grow a tree on the coordinates as they are, with room for `count` clusters."""
    points = points_of(coordinates, connectivity, count)
    return tree_on(points, points.points, count)
