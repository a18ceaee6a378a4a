"""The partition that the members agree on at each count, and the count with most support."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from ...graph import Graph
from ...neighbours import nearest
from ...partition import agreements, n_groups, renumber
from ..centres import cluster_means, is_any_lost, lloyd, nearest_centre
from ..counts import best_count, count_grid
from ..grow import ENSEMBLE_POINTS, mean_graph, points_of, tree_on
from .members import Members
from .views import views_of

# At its usual resolution of 1, the modularity of a graph of neighbours wants far too many clusters.
_RESOLUTION = 0.25
# Where the members agree less, other clusters would serve about as well.
SHAKY = 0.8
# Noise and continua in many dimensions have less support than this.
CLEAR = 0.08


class Level(NamedTuple):
    """The consensus at one count."""

    labels: Integers
    """For the ensemble's points."""
    agreement: float
    """The mean adjusted Rand index between a member and those labels."""
    modularity: float
    """Zero for one cluster."""

    @property
    def support(self) -> float:
        return min(self.agreement * self.modularity, self.modularity)


def modularity(graph: Graph, labels: Integers) -> float:
    shares = graph.weights / graph.weights.sum()
    volumes = np.bincount(labels, graph.degrees(shares)) / 2
    between = shares @ (labels[graph.heads] != labels[graph.tails])
    return float(_RESOLUTION * (1 - volumes @ volumes) - between)


def _by_majority(partitions: list[Integers], weights: Floats, labels: Integers) -> Integers:
    """Move each point to where the members have its companions: k-means on their indicators."""
    widths = np.array([n_groups(each) for each in partitions])
    columns = np.array(partitions) + (np.cumsum(widths) - widths)[:, None]
    count, width, column_weights = n_groups(labels), widths.sum(), np.repeat(weights, widths)

    def likeliest(labels: Integers) -> Integers:
        sums = np.bincount((columns * count + labels).ravel(), minlength=width * count)
        shares = sums.reshape(width, count) / np.bincount(labels)
        weighted = shares * column_weights[:, None]
        votes = sum(weighted.take(member_columns, axis=0) for member_columns in columns)
        return np.argmax(votes - np.einsum("ij,ij->j", weighted, shares) / 2, axis=1)

    return lloyd(labels, likeliest)


def combined(partitions: list[Integers], may_move: bool) -> Integers:
    """Return the consensus of some partitions.

    It is the one that agrees most with the rest, after any points that `may_move` have moved.
    """
    with_rest = (agreements(partitions).sum(axis=1) - 1) / (len(partitions) - 1)
    counts = np.array([n_groups(each) for each in partitions])
    labels = partitions[np.argmax(np.where(counts == counts.max(), with_rest, -np.inf))]
    if may_move:
        # A member that few agree with counts for less, which also breaks ties.
        labels = _by_majority(partitions, np.maximum(with_rest, 1e-3) ** 2, labels)
    return renumber(labels)


class Ensemble:
    """Partitions of some slices, given their principal components and their levels."""

    def __init__(
        self,
        coordinates: Floats,
        levels: Floats,
        connectivity: Graph | None = None,
    ) -> None:
        points = points_of(coordinates, connectivity, most=ENSEMBLE_POINTS)
        self.points = points if connectivity else points.without_near_copies()
        trees = [tree_on(self.points, view) for view in views_of(self.points, levels)]
        self.tree = trees[0]
        self._members = list(map(Members, trees))
        self._graph = mean_graph([tree.neighbours for tree in trees])
        self._by_count: dict[int, list[Integers]] = {}
        self._levels: dict[int, Level] = {}

    def _partitions(self, count: int) -> list[Integers]:
        if count not in self._by_count:
            self._by_count[count] = [p for own in self._members for p in own.partitions(count)]
        return self._by_count[count]

    def _agreement(self, labels: Integers, count: int) -> float:
        return float(agreements([labels, *self._partitions(count)], n_rows=1)[0, 1:].mean())

    def agreement_with(self, labels: Integers) -> float:
        """Return that of the members with any labels of the slices, at their count."""
        own = renumber(labels[self.points.originals])
        return self._agreement(own, max(n_groups(own), self.tree.least))

    def level(self, count: int) -> Level:
        if count not in self._levels:
            labels = combined(self._partitions(count), may_move=not self.tree.connectivity)
            agreement = self._agreement(labels, count)
            self._levels[count] = Level(labels, agreement, modularity(self._graph, labels))
        return self._levels[count]

    def on_slices(self, labels: Integers) -> Integers:
        """Label the slices that are no points too, by the rule that best labels the points.

        That is the nearest point's label, or the nearest mean, which errs less where it serves.
        """
        points = self.points
        if points.copies is not None:
            return points.on_slices(labels)
        by_mean = nearest_centre(points.points, cluster_means(points.points, labels, points.masses))
        by_neighbour = labels[nearest(points.points, 1)[:, 0]]
        if np.sum(by_mean == labels) < np.sum(by_neighbour == labels):
            return points.on_slices(labels)
        # All the slices measure the means better than the points do.
        start, ones = labels[points.of_slice], np.ones(len(points.slices))
        moved = nearest_centre(points.slices, cluster_means(points.slices, start, ones))
        return renumber(start if is_any_lost(moved, start) else moved)

    @cached_property
    def ranked(self) -> list[Level]:
        """The levels of two clusters or more that the search has met, the best supported first."""
        n, least, met = self.points.n, self.tree.least, {}
        last = min(max(n // 3, min(n // 2, 4), 2, least), self.tree.most)

        def score(count: int) -> float:
            met[count] = self.level(count)
            return -met[count].support

        def has_promise(count: int, best: int) -> bool:
            """No support exceeds the modularity, which falls once clusters are cut apart."""
            return met[count].modularity > met[best].support

        best_count(score, count_grid(2, last, least), has_promise)
        return sorted(met.values(), key=lambda level: -level.support)
