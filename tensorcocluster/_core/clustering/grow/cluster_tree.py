"""A tree on a mode's coordinates, and the partitions that it offers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers
from ...graph import Graph
from ...neighbours import gaussian_weighted
from .convex import convex_tree
from .divisive import Division, moved_to_neighbours
from .landmarks import ENSEMBLE_POINTS, MOST_POINTS, Landmarks
from .regions import Regions
from .tree import Tree, neighbour_graph
from .ward import Mergers, NeighbourMergers, Runs

# The largest number of clusters that is searched for, which bounds the time of the search.
MOST_CLUSTERS = 200


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """A convex clustering tree, which offers partitions of its points into up to `most` clusters.

    `view` has the coordinates that the tree was grown on, with one row for each of `points`.
    """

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
        """The fewest clusters possible: one for each connected piece of `connectivity`."""
        return self.connectivity.n_pieces if self.connectivity else 1

    @cached_property
    def neighbours(self) -> Graph:
        return self.dendrogram.graph

    @property
    def division(self) -> Division:
        return self._splits.up_to(self.most)

    @cached_property
    def _splits(self) -> Division:
        """It splits only on demand, because most searches end at a small count."""
        return Division(self.dendrogram)

    @cached_property
    def _merged(self) -> Mergers:
        """Ward's merges. They start from single points, or if those are many from `division`."""
        n = self.points.n
        finest = np.arange(n) if n <= max(ENSEMBLE_POINTS, self.most) else self.division.finest
        return Mergers(self.view, finest, self.points.masses)

    def divided(self, count: int) -> Integers:
        """Return the points' labels from splitting the tree top down, which follows the graph."""
        division = self._splits.up_to(min(count, self.most))
        return moved_to_neighbours(self.dendrogram, division.level(count))

    def merged(self, count: int) -> Integers:
        """Return the points' labels from Ward's rule, which favours compact clusters."""
        return self._merged.level(count)


@dataclass(frozen=True, eq=False)
class RegionTree(ClusterTree):
    """A tree in which only adjacent regions merge, so that every cluster is connected."""

    points: Regions
    ward: NeighbourMergers

    @property
    def connectivity(self) -> Graph:
        return self.points.connectivity

    @cached_property
    def neighbours(self) -> Graph:
        """The graph of similar regions.

        For a chain, or a graph without edges, it joins nearest neighbours. Otherwise it joins only
        adjacent regions, because similar regions that lie apart cannot be one cluster.
        """
        if self.connectivity.is_chain or not self.connectivity.n_edges:
            return neighbour_graph(self.view)
        return gaussian_weighted(self.dendrogram.graph, self.view)

    @cached_property
    def _with_short_borders(self) -> Runs | NeighbourMergers:
        """The source of `divided`: the best runs of a chain, or merges that favour long borders."""
        if self.connectivity.is_chain:
            return Runs(self.view, self.points.masses, self.dendrogram, self.most)
        return NeighbourMergers(self.view, self.points.graph, power=1.0)

    def divided(self, count: int) -> Integers:
        return self._with_short_borders.level(count)

    def merged(self, count: int) -> Integers:
        return self.divided(count) if self.connectivity.is_chain else self.ward.level(count)


def points_of(
    coordinates: Floats, connectivity: Graph | None, count: int = 0, most: int = MOST_POINTS
) -> Landmarks:
    """Return the points that stand for the slices in a tree, enough for `count` clusters.

    Without `connectivity` they are up to `most` distinct slices. With it they are the means of
    about `MOST_POINTS` connected regions.
    """
    if connectivity is None:
        return Landmarks.of(coordinates, most if count <= MOST_CLUSTERS else len(coordinates))
    extra_pieces = connectivity.n_pieces - 1
    return Regions.within(coordinates, connectivity, max(MOST_POINTS + extra_pieces, count))


def tree_on(points: Landmarks, view: Floats, count: int = 0) -> ClusterTree:
    if isinstance(points, Regions):
        ward = NeighbourMergers(view, points.graph, power=0.0)
        most = min(max(MOST_CLUSTERS + points.graph.n_pieces - 1, count), points.n)
        return RegionTree(points, view, dendrogram=ward.tree(), most=most, ward=ward)
    dendrogram = convex_tree(view, neighbour_graph(view))
    return ClusterTree(points, view, dendrogram, min(max(MOST_CLUSTERS, count), points.n))


def grow(coordinates: Floats, connectivity: Graph | None = None, count: int = 0) -> ClusterTree:
    points = points_of(coordinates, connectivity, count)
    return tree_on(points, points.points, count)
