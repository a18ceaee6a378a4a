"""The partition that the members agree on at each count, and the count with most support."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Integers
from ...graph import Graph
from ...neighbours import nearest
from ...partition import agreement, agreements, n_groups, renumber
from ..centres import cluster_means, is_any_lost, k_means, lloyd, nearest_centre
from ..counts import best_count, count_grid
from ..grow import (
    ENSEMBLE_POINTS,
    NEIGHBOURS,
    Landmarks,
    Mergers,
    mean_graph,
    neighbour_graph,
    points_of,
    tree_on,
)
from .members import Members
from .views import equalised, leading, views_of

# The resolution of the modularity. At the usual 1, a neighbour graph gets far too many clusters.
_RESOLUTION = 0.25
# A consensus with less agreement than this is shaky: other clusters would fit about as well.
SHAKY = 0.8
# Support above this is clear. Noise, and continua in many dimensions, stay below it.
CLEAR = 0.08


class Consensus(NamedTuple):
    labels: Integers
    agreement: float
    """The mean adjusted Rand index between a member and those labels."""
    modularity: float
    """The modularity of those labels in the neighbour graph. It is zero for one cluster."""

    @property
    def support(self) -> float:
        return min(self.agreement * self.modularity, self.modularity)


def modularity(graph: Graph, labels: Integers) -> float:
    """Return Newman's modularity of a partition of the graph, at the resolution `_RESOLUTION`.

    It is shifted so that a single cluster has zero.
    """
    shares = graph.weights / graph.weights.sum()
    volumes = np.bincount(labels, graph.degrees(shares)) / 2
    between = shares @ (labels[graph.heads] != labels[graph.tails])
    return float(_RESOLUTION * (1 - volumes @ volumes) - between)


def _by_majority(partitions: list[Integers], weights: Floats, labels: Integers) -> Integers:
    """Return the labels after moving each point to the cluster that the partitions put it with.

    This is k-means on the indicator vectors of the points' clusters in all `partitions`, started
    from `labels`. `weights` has a weight for each partition.
    """
    widths = np.array([n_groups(each) for each in partitions])
    # For each partition and point, the column of the indicators in which that point has a one.
    columns = np.array(partitions) + (np.cumsum(widths) - widths)[:, None]
    column_weights = np.repeat(weights, widths)
    width = widths.sum()
    count = n_groups(labels)

    def likeliest(labels: Integers) -> Integers:
        sums = np.bincount((columns * count + labels).ravel(), minlength=width * count)
        shares = sums.reshape(width, count) / np.bincount(labels)
        weighted = shares * column_weights[:, None]
        votes = sum(weighted.take(member_columns, axis=0) for member_columns in columns)
        return np.argmax(votes - np.einsum("ij,ij->j", weighted, shares) / 2, axis=1)

    return lloyd(labels, likeliest)


def combined(partitions: list[Integers], may_move: bool) -> Integers:
    """Return the consensus of some partitions.

    Among the partitions with the most clusters, it starts from the one that agrees best with the
    rest. If `may_move`, single points then move to where the majority puts them.
    """
    with_rest = (agreements(partitions).sum(axis=1) - 1) / (len(partitions) - 1)
    counts = np.array([n_groups(each) for each in partitions])
    labels = partitions[np.argmax(np.where(counts == counts.max(), with_rest, -np.inf))]
    if may_move:
        # A member that few agree with counts for less, which also breaks ties.
        labels = _by_majority(partitions, np.maximum(with_rest, 1e-3) ** 2, labels)
    return renumber(labels)


class Ensemble:
    """The consensus of several methods on several views of a mode's slices, at any count.

    A member is one method on one view. `coordinates` are the slices' principal components, and
    `levels` and `count` are as in `views_of`. With `connectivity`, every cluster is connected in
    that graph.
    """

    def __init__(
        self,
        coordinates: Floats,
        levels: Floats,
        connectivity: Graph | None = None,
        count: int = 0,
    ) -> None:
        points = points_of(coordinates, connectivity, most=ENSEMBLE_POINTS)
        self.points = points if connectivity else points.without_near_copies()
        trees = [tree_on(self.points, view) for view in views_of(self.points, levels, count)]
        self.tree = trees[0]
        self._members = list(map(Members, trees))
        self._graph = mean_graph([tree.neighbours for tree in trees])
        self._partitions_by_count: dict[int, list[Integers]] = {}
        self._levels: dict[int, Consensus] = {}

    def partitions(self, count: int) -> list[Integers]:
        if count not in self._partitions_by_count:
            self._partitions_by_count[count] = [
                labels for members in self._members for labels in members.partitions(count)
            ]
        return self._partitions_by_count[count]

    def level(self, count: int) -> Consensus:
        if count not in self._levels:
            partitions = self.partitions(count)
            labels = combined(partitions, may_move=not self.tree.connectivity)
            agreement = float(agreements([labels, *partitions], n_rows=1)[0, 1:].mean())
            self._levels[count] = Consensus(labels, agreement, modularity(self._graph, labels))
        return self._levels[count]

    def on_slices(self, labels: Integers) -> Integers:
        """Return a label for each slice, given one for each point.

        If the points are only a sample, a slice gets the label of the nearest cluster mean. It gets
        that of the nearest point instead if that rule reproduces the points' labels better, as it
        does for curved clusters.
        """
        points = self.points
        if points.copies is not None:
            return points.on_slices(labels)
        by_mean = nearest_centre(points.points, cluster_means(points.points, labels, points.masses))
        by_neighbour = labels[nearest(points.points, 1)[:, 0]]
        if np.sum(by_mean == labels) < np.sum(by_neighbour == labels):
            return points.on_slices(labels)
        # Take the means over all slices, which is more precise than over the points.
        start = labels[points.of_slice]
        moved = nearest_centre(points.slices, cluster_means(points.slices, start))
        return renumber(start if is_any_lost(moved, start) else moved)

    @cached_property
    def ranked(self) -> list[Consensus]:
        """The levels that the search for a count has tried, the best supported first.

        The search starts at two clusters.
        """
        n = self.points.n
        least = self.tree.least
        searched: dict[int, Consensus] = {}
        last = min(max(n // 3, min(n // 2, 4), 2, least), self.tree.most)

        def score(count: int) -> float:
            searched[count] = self.level(count)
            return -searched[count].support

        def has_promise(count: int, best: int) -> bool:
            """Return whether a larger count might still beat the best.

            Support never exceeds modularity, which keeps falling once real clusters are cut apart.
            """
            return searched[count].modularity > searched[best].support

        best_count(score, count_grid(2, last, least), has_promise)
        return sorted(searched.values(), key=lambda level: -level.support)


def quick_consensus(coordinates: Floats) -> list[Consensus]:
    """Return a level at each of a few counts, from Ward's rule and k-means on two views.

    That is quick enough to compare preparations. `coordinates` are the slices' principal
    components. Unlike an `Ensemble`'s levels, these have a label for every slice.
    """
    points = Landmarks.of(coordinates, ENSEMBLE_POINTS)
    views = [np.ascontiguousarray(view(points.points)) for view in (leading, equalised)]
    trees = [(view, Mergers(view, np.arange(points.n), points.masses)) for view in views]
    graph = neighbour_graph(views[1])
    levels = []
    # A few counts suffice to compare preparations, and the graph cannot judge small clusters.
    for count in count_grid(2, min(max(points.n // 4, 2), NEIGHBOURS)) if points.n > 2 else ():
        both = [k_means(view, tree.level(count), points.masses) for view, tree in trees]
        modularities = [modularity(graph, labels) for labels in both]
        best = both[np.argmax(modularities)]
        levels.append(Consensus(points.on_slices(best), agreement(*both), max(modularities)))
    return levels
