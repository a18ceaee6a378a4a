"""Partitions of one mode from a tree, in which a stray slice is no cluster."""

import heapq

import numpy as np
import scipy.sparse as sp

from .._arrays import Floats, Integers
from .._problem.partition import renumber

# A branch is a stray if it has less than this share of an even split's slices.
STRAY_SHARE = 0.2


def group_means(points: Floats, labels: Integers, masses: Floats) -> Floats:
    members = sp.coo_array((masses, (labels, np.arange(len(labels)))))
    return members @ points / np.bincount(labels, masses)[:, None]


def squared_distances(points: Floats, centres: Floats) -> Floats:
    return (points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(axis=1)


class Tree:
    """A linkage over points that each stand for `masses` slices."""

    def __init__(self, linkage: Floats, points: Floats, masses: Floats) -> None:
        self.points, self.masses, self.n = points, masses, len(points)
        self._children = linkage[:, :2].astype(np.int64).tolist()
        self._mass, self._count = masses.tolist(), [1] * self.n
        for a, b in self._children:
            self._mass.append(self._mass[a] + self._mass[b])
            self._count.append(self._count[a] + self._count[b])
        # Lay the leaves out so that each node covers a run of them.
        starts = [0] * len(self._count)
        for node in reversed(range(self.n, len(starts))):
            a, b = self._children[node - self.n]
            starts[a], starts[b] = starts[node], starts[node] + self._count[a]
        self._starts, self._leaves = starts, np.argsort(starts[: self.n])

    def _branches(self, k: int, least: float) -> list[int]:
        """Undo merges from the top until k branches have `least` slices, or none can be undone."""
        open_nodes = [1 - len(self._count)]  # negated, so that the heap gives the highest
        closed: list[int] = []
        while open_nodes and len(open_nodes) + len(closed) < k:
            node = -heapq.heappop(open_nodes)
            children = self._children[node - self.n] if node >= self.n else []
            large = [child for child in children if self._mass[child] >= least]
            for child in large:
                heapq.heappush(open_nodes, -child)
            if not large:
                closed.append(node)
        return [-node for node in open_nodes] + closed

    def cut(self, k: int, stray_share: float = STRAY_SHARE) -> Integers:
        """Return exactly k clusters. Strays join the cluster with the nearest mean."""
        least = stray_share * self._mass[-1] / k
        least = max(least, 2) if stray_share else 0
        while len(branches := self._branches(k, least)) < k:
            least = least / 2 if least > 1 else 0
        labels = np.full(self.n, -1)
        for label, node in enumerate(branches):
            labels[self._leaves[self._starts[node] : self._starts[node] + self._count[node]]] = (
                label
            )
        if (stray := labels < 0).any():
            means = group_means(self.points[~stray], labels[~stray], self.masses[~stray])
            labels[stray] = squared_distances(self.points[stray], means).argmin(axis=1)
        return renumber(labels)
