"""The levels of a tree: nested partitions, made by taking one branch at a time out of a cluster.

A cut at a height spends most of its clusters on strays, which join a convex tree last. So the
branch to take is the one whose removal has the least normalised cut in the tree's graph.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Integers
from ...compiled import kernel
from ...partition import members_of, n_groups
from ..sizes import ROUNDS
from .tree import Tree

# Any cut costs this share of a mean degree, so that a weakly tied stray is no bargain.
_TOLL = 0.1

Adjacency = tuple[Integers, Integers, Floats, Integers]


@kernel
def _settle(
    adjacency: Adjacency,
    members: Integers,
    labels: Integers,
    sizes: Integers,
    pulls: Floats,
    rounds: int,
) -> None:
    """Move each member to the cluster that it is most tied to. Other points are labelled −1.

    `sizes` starts as two rows of zeros, and `pulls` as one, with a spare place for −1.
    """
    starts, others, weights, _ = adjacency
    for point in members:
        sizes[0, labels[point]] += 1
        sizes[1, labels[point]] += 1
    for _round in range(rounds):
        has_moved = False
        for point in members:
            own = best = labels[point]
            near, is_border = others[starts[point] : starts[point + 1]], False
            for other in near:
                is_border |= (labels[np.uint64(other)] != own) & (labels[np.uint64(other)] >= 0)
            if not is_border:
                continue
            for edge in range(starts[point], starts[point + 1]):
                pulls[labels[others[edge]]] += weights[edge]
            for other in near:
                if labels[other] >= 0 and pulls[labels[other]] > pulls[best]:
                    best = labels[other]
            for other in near:
                pulls[labels[other]] = 0
            if best != own and 2 * sizes[0, own] > sizes[1, own] + 1:  # or it could dissolve
                labels[point], has_moved = best, True
                sizes[0, own] -= 1
                sizes[0, best] += 1
        if not has_moved:
            break


def settle(tree: Tree, labels: Integers) -> Integers:
    """Move each point to the cluster that it is most tied to."""
    labels, count = labels.copy(), n_groups(labels)
    scratch = np.zeros((2, count), np.int64), np.zeros(count + 1)
    _settle(tree.adjacency, np.arange(len(labels)), labels, *scratch, ROUNDS)
    return labels


@kernel
def _best_branch(
    children: Integers,
    adjacency: Adjacency,
    members: Integers,
    toll: float,
    sums: Floats,
    sides: Integers,
) -> tuple[float, float, float]:
    """Label the members 0 or 1 in `sides`. Return that cut's cost, their ties and their volume."""
    starts, others, weights, meetings = adjacency
    n, counts, volumes, cuts, around = len(children) + 1, sums[0], sums[1], sums[2], 0.0
    for node in range(2 * n):
        counts[node] = volumes[node] = cuts[node] = 0
    for point in members:
        counts[point] = 1
    for point in members:
        volumes[point] = 1e-6 * toll
        for edge in range(starts[point], starts[point + 1]):
            volumes[point] += weights[edge]
            if counts[others[edge]]:
                cuts[point] += weights[edge]
                cuts[meetings[edge]] -= weights[edge]
            else:
                around += weights[edge]
    for merge in range(n - 1):
        a, b = np.uint64(children[merge, 0]), np.uint64(children[merge, 1])
        if counts[a] + counts[b]:
            counts[n + merge], volumes[n + merge] = counts[a] + counts[b], volumes[a] + volumes[b]
            cuts[n + merge] += cuts[a] + cuts[b]
    least, branch, volume = math.inf, 0, volumes[2 * n - 2]
    for node in range(2 * n - 2):
        if 0 < counts[node] < len(members):
            cost = (cuts[node] + toll) * (1 / volumes[node] + 1 / (volume - volumes[node]))
            if cost < least:
                least, branch = cost, node
    counts[branch] = -1
    for merge in range(branch - n, -1, -1):
        if counts[n + merge] < 0:
            counts[children[merge, 0]] = counts[children[merge, 1]] = -1
    for point in members:
        sides[point] = counts[point] < 0
    return least, around, volume


@dataclass(frozen=True)
class Division:
    """Split s takes the cluster numbered `first` + s out of the cluster `sources[s]`.

    Parts 0 to `first` − 1 are the clusters at the start. Split s ends the part `ended[s]`, and
    makes the parts `first` + 2s and `first` + 2s + 1.
    """

    first: int
    finest: Integers
    sources: list[int]
    ended: list[int]
    contrasts: Floats
    """For each part, its best cut within over its cut from the rest: large beyond a valley."""
    ties: Floats
    """For each part, the weight of its edges to the rest, in mean degrees."""

    @property
    def most(self) -> int:
        return self.first + len(self.sources)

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


def divide(tree: Tree, most: int, labels: Integers | None = None) -> Division:
    """Split clusters, the cheapest first, until there are `most` or all are single points."""
    n, weights = tree.graph.n, tree.graph.weights
    labels = np.zeros(n, np.int64) if labels is None else labels.copy()
    first, degree = n_groups(labels), 2 * weights.sum() / n or 1.0
    toll = _TOLL * degree
    waiting: list[tuple[float, int, int, Integers, Integers]] = []
    sources: list[int] = []
    contrasts: list[float] = []
    ended, ties = [], []
    adjacency, sums, sides = tree.adjacency, np.empty((3, 2 * n)), np.full(n, -1)

    def examine(label: int, members: Integers) -> None:
        within, around, volume = _best_branch(tree.children, adjacency, members, toll, sums, sides)
        if len(members) > 1:
            scratch = np.zeros((2, 2), np.int64), np.zeros(3)
            _settle(adjacency, members, sides, *scratch, ROUNDS)
            taken = sides[members] == 1
            heapq.heappush(
                waiting, (within, len(contrasts), label, members[~taken], members[taken])
            )
        sides[members] = -1
        contrasts.append(within * volume / (around + toll) if len(members) > 1 else 0.0)
        ties.append(around / degree)

    for label in range(first):
        examine(label, np.flatnonzero(labels == label))
    while waiting and first + len(sources) < most:
        _, part, source, kept, taken = heapq.heappop(waiting)
        labels[taken] = first + len(sources)
        examine(source, kept)
        examine(first + len(sources), taken)
        sources.append(source)
        ended.append(part)
    return Division(first, labels, sources, ended, np.array(contrasts), np.array(ties))
