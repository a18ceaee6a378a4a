"""Nested partitions from a tree, made by splitting one branch at a time off a cluster.

Outliers join a convex clustering tree last, so a cut at one height would spend most of its clusters
on them. Instead, each split takes the branch with the least normalised cut in the tree's graph.
"""

import heapq
import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...partition import members_of, n_groups
from ..sizes import ROUNDS
from .tree import Tree

# This share of the mean degree is added to the weight of every cut, so that cutting off a weakly
# connected outlier is not the cheapest split.
_BASE_COST = 0.1

Adjacency = tuple[Integers, Integers, Floats, Integers]


@kernel
def _move_to_neighbours(
    adjacency: Adjacency,
    members: Integers,
    labels: Integers,
    sizes: Integers,
    cluster_weights: Floats,
    rounds: int,
) -> None:
    """Move each of `members` to the cluster that its edges weigh most to, in place.

    Points that are not members must have the label −1. `sizes` and `cluster_weights` are scratch
    space and start as zeros. The two rows of `sizes` take each cluster's current and first size,
    and `cluster_weights` has a place for each cluster and a last one for −1.
    """
    starts, others, weights, _ = adjacency
    for point in members:
        sizes[0, labels[point]] += 1
        sizes[1, labels[point]] += 1
    for _round in range(rounds):
        has_moved = False
        for point in members:
            current = best = labels[point]
            near = others[starts[point] : starts[point + 1]]
            is_border = False
            for other in near:
                is_border |= (labels[np.uint64(other)] != current) & (labels[np.uint64(other)] >= 0)
            if not is_border:
                continue
            for edge in range(starts[point], starts[point + 1]):
                cluster_weights[labels[others[edge]]] += weights[edge]
            for other in near:
                if labels[other] >= 0 and cluster_weights[labels[other]] > cluster_weights[best]:
                    best = labels[other]
            for other in near:
                cluster_weights[labels[other]] = 0
            # A cluster keeps more than half of its first size, so that none dissolves.
            if best != current and 2 * sizes[0, current] > sizes[1, current] + 1:
                labels[point] = best
                has_moved = True
                sizes[0, current] -= 1
                sizes[0, best] += 1
        if not has_moved:
            break


def moved_to_neighbours(tree: Tree, labels: Integers) -> Integers:
    labels = labels.copy()
    count = n_groups(labels)
    scratch = np.zeros((2, count), np.int64), np.zeros(count + 1)
    _move_to_neighbours(tree.adjacency, np.arange(len(labels)), labels, *scratch, ROUNDS)
    return labels


@kernel
def _best_branch(
    children: Integers,
    adjacency: Adjacency,
    members: Integers,
    base_cost: float,
    sums: Floats,
    sides: Integers,
) -> tuple[float, float, float]:
    """Find the branch of the tree that splits `members` with the least normalised cut.

    Write 1 to `sides` for the members in that branch, and 0 for the other members. Return the
    normalised cut, the weight of the members' edges to other points, and their volume, which is the
    sum of their degrees. `sums` is scratch space.
    """
    starts, others, weights, meetings = adjacency
    n = len(children) + 1
    counts = sums[0]
    volumes = sums[1]
    cuts = sums[2]
    outer_weight = 0.0
    for node in range(2 * n):
        counts[node] = volumes[node] = cuts[node] = 0
    for point in members:
        counts[point] = 1
    for point in members:
        volumes[point] = 1e-6 * base_cost
        for edge in range(starts[point], starts[point + 1]):
            volumes[point] += weights[edge]
            if counts[others[edge]]:
                cuts[point] += weights[edge]
                # From the node at which its ends join upwards, an edge is no longer cut.
                cuts[meetings[edge]] -= weights[edge]
            else:
                outer_weight += weights[edge]
    for merge in range(n - 1):
        a, b = np.uint64(children[merge, 0]), np.uint64(children[merge, 1])
        if counts[a] + counts[b]:
            counts[n + merge], volumes[n + merge] = counts[a] + counts[b], volumes[a] + volumes[b]
            cuts[n + merge] += cuts[a] + cuts[b]
    least = math.inf
    branch = 0
    volume = volumes[2 * n - 2]
    for node in range(2 * n - 2):
        if 0 < counts[node] < len(members):
            cost = (cuts[node] + base_cost) * (1 / volumes[node] + 1 / (volume - volumes[node]))
            if cost < least:
                least = cost
                branch = node
    # Mark the branch and all nodes below it.
    counts[branch] = -1
    for merge in range(branch - n, -1, -1):
        if counts[n + merge] < 0:
            counts[children[merge, 0]] = counts[children[merge, 1]] = -1
    for point in members:
        sides[point] = counts[point] < 0
    return least, outer_weight, volume


class Division:
    """Splits the clusters of `labels`, or one cluster of all points, as far as it is asked to.

    The split with the least normalised cut goes first. There are `first` clusters at the start, and
    split s takes the new cluster `first` + s out of the cluster `sources[s]`.

    A part is the set of points that a cluster holds between two of its splits. The first parts are
    the clusters at the start. Split s divides the part `ended[s]` into the parts `first` + 2s,
    which keeps the label, and `first` + 2s + 1.
    """

    def __init__(self, tree: Tree, labels: Integers | None = None) -> None:
        n = tree.graph.n
        self._tree = tree
        self.finest = np.zeros(n, np.int64) if labels is None else labels.copy()
        self.first = n_groups(self.finest)
        self.sources: list[int] = []
        self.ended: list[int] = []
        self.contrasts: list[float] = []
        """For each part, the normalised cut of its best split over that of its cut from the rest.

        It is large for a dense cluster that a valley separates from the other points.
        """
        self.ties: list[float] = []
        """For each part, the weight of its edges to the rest, in mean degrees."""
        self._mean_degree = 2 * tree.graph.weights.sum() / n or 1.0
        # A heap of each cluster's best split: its cost, part, label, and points kept and taken.
        self._waiting: list[tuple[float, int, int, Integers, Integers]] = []
        # Scratch space for the kernels.
        self._sums = np.empty((3, 2 * n))
        self._sides = np.full(n, -1)
        for label in range(self.first):
            self._examine(label, np.flatnonzero(self.finest == label))

    def _examine(self, label: int, members: Integers) -> None:
        adjacency = self._tree.adjacency
        sides = self._sides
        base_cost = _BASE_COST * self._mean_degree
        split_cost, outer_weight, volume = _best_branch(
            self._tree.children, adjacency, members, base_cost, self._sums, sides
        )
        contrast = 0.0
        if len(members) > 1:
            scratch = np.zeros((2, 2), np.int64), np.zeros(3)
            _move_to_neighbours(adjacency, members, sides, *scratch, ROUNDS)
            taken = sides[members] == 1
            part = len(self.contrasts)
            heapq.heappush(
                self._waiting, (split_cost, part, label, members[~taken], members[taken])
            )
            contrast = split_cost * volume / (outer_weight + base_cost)
        sides[members] = -1
        self.contrasts.append(contrast)
        self.ties.append(outer_weight / self._mean_degree)

    def up_to(self, count: int) -> Self:
        """Make any more splits that `count` clusters need, or until each is a single point."""
        while self._waiting and (label := self.first + len(self.sources)) < count:
            _, part, source, kept, taken = heapq.heappop(self._waiting)
            self.finest[taken] = label
            self._examine(source, kept)
            self._examine(label, taken)
            self.sources.append(source)
            self.ended.append(part)
        return self

    def sides(self) -> Iterator[tuple[int, Integers, Integers]]:
        """Yield each split with the points that it keeps and takes, the last split first."""
        members = members_of(self.finest)
        for split, source in reversed(list(enumerate(self.sources))):
            taken = members.pop()
            yield split, members[source], taken
            members[source] = np.concatenate([members[source], taken])

    def level(self, count: int) -> Integers:
        merged = list(range(count))
        for source in self.sources[count - self.first :]:
            merged.append(merged[source])
        return np.array(merged)[self.finest]
