"""Partitions from the bottom up: Ward's rule on a tree's small branches, and runs of slices."""

import math

import numpy as np

from ..._arrays import Floats, Integers
from ..._compiled import kernel
from ..._problem.partition import label_components, n_groups
from ..centres import cluster_means
from ..sizes import (
    SAMPLED_SLICES,
)
from .tree import Tree


@kernel
def _ward(means: Floats, sizes: Floats, chain: Integers, pairs: Integers, costs: Floats) -> None:
    """Follow nearest neighbours until two are mutual, and merge those. SciPy's has no sizes."""
    length = 0
    for merge in range(len(costs)):
        while True:
            if length == 0:
                chain[0], length = 0, 1
            a, b, least = chain[length - 1], -1, math.inf
            before = chain[length - 2] if length > 1 else -1
            for other in range(len(sizes)):
                if other != a and sizes[other] > 0:
                    cost = 0.0
                    for c in range(means.shape[1]):
                        cost += (means[a, c] - means[other, c]) ** 2
                    cost *= sizes[a] * sizes[other] / (sizes[a] + sizes[other])
                    if cost < least or (cost == least and other == before):
                        b, least = other, cost
            if b == before or length == len(chain):
                break
            chain[length], length = b, length + 1
        a, b, length = min(a, b), max(a, b), length - 2
        for c in range(means.shape[1]):
            means[a, c] += (means[b, c] - means[a, c]) * sizes[b] / (sizes[a] + sizes[b])
        sizes[a], sizes[b] = sizes[a] + sizes[b], 0
        pairs[0, merge], pairs[1, merge], costs[merge] = a, b, least


class Mergers:
    """The clusters of `finest`, merged by Ward's rule."""

    def __init__(self, points: Floats, finest: Integers, masses: Floats) -> None:
        self._finest, self.most = finest, n_groups(finest)
        self._pairs, costs = np.empty((2, self.most - 1), np.int64), np.empty(self.most - 1)
        means, sizes = cluster_means(points, finest, masses), np.bincount(finest, masses)
        _ward(means, sizes, np.empty(self.most + 1, np.int64), self._pairs, costs)
        self._turns = np.argsort(np.argsort(costs, kind="stable"))

    def level(self, count: int) -> Integers:
        merged = np.empty(self.most, np.int64)
        label_components(self._pairs[0], self._pairs[1], self._turns < self.most - count, merged)
        return merged[self._finest]


class Runs:
    """The runs of neighbours with the least sum of squares, that end where a chain fuses last."""

    def __init__(self, points: Floats, masses: Floats, tree: Tree, most: int) -> None:
        self._n = n = len(points)
        last = np.argsort(-tree.meetings(np.arange(n - 1), np.arange(1, n)))
        # The search takes the square of its places.
        self._ends = np.concatenate([[0], np.sort(last[: max(SAMPLED_SLICES, most)]) + 1, [n]])
        sums = np.vstack([0 * points[0], np.cumsum(points * masses[:, None], axis=0)])[self._ends]
        places = np.append(0, np.cumsum(masses))[self._ends]
        lengths, squares = places - places[:, None], (sums**2).sum(axis=1)
        explained = (squares + squares[:, None] - 2 * sums @ sums.T) / np.maximum(lengths, 1)
        self._gains = np.where(lengths > 0, explained, -np.inf)
        self._best, self._starts = self._gains[0], [np.zeros(len(self._ends), np.int64)]
        self.most = len(self._ends) - 1

    def level(self, count: int) -> Integers:
        while len(self._starts) < count:
            totals = self._best[:, None] + self._gains
            self._best = totals.max(axis=0)
            self._starts.append(totals.argmax(axis=0))
        opens, end = np.zeros(self._n, np.int64), self.most
        for starts in self._starts[count - 1 : 0 : -1]:
            end = starts[end]
            opens[self._ends[end]] = 1
        return np.cumsum(opens)
