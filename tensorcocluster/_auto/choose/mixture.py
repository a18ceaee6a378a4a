"""Clusters as means plus white noise, judged by the BIC of a Gaussian mixture."""

import dataclasses
import math
from operator import itemgetter

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import (
    cluster_means,
    is_any_lost,
    lloyd,
    nearest_centre,
    own_squares,
    squared_distances,
    weighted_sums,
)
from ..._core.clustering.counts import best_count, count_grid
from ..._core.clustering.grow import ClusterTree, Mergers, Regions
from ..._core.clustering.sizes import DEVIATIONS, FEWEST, FEWEST_MEASURED, ROUNDS
from ..._core.graph import Graph
from ..._core.partition import n_groups, renumber

# The count beyond which a mean rests on less than all slices.
_FEW_CLUSTERS = 4


def _without_repeats(*partitions: Integers) -> list[Integers]:
    """Return the partitions, leaving out any that only numbers an earlier one's clusters anew."""
    distinct: dict[bytes, Integers] = {}
    for labels in partitions:
        distinct.setdefault(renumber(labels).tobytes(), labels)
    return list(distinct.values())


class Mixture:
    """The means differ only along the tree's coordinates, in a subspace of `dimension`.

    Outside it a slice has `width` − `dimension` more entries, and on average the sum of squares
    `outside`.
    """

    def __init__(self, tree: ClusterTree, dimension: int, width: float, outside: float) -> None:
        self.tree, self._dimension = tree, dimension
        self._points, self._masses = tree.points.points, tree.points.masses
        self._n = float(self._masses.sum())
        self._size = self._n * width
        self._outside = self._n * (outside / tree.points.scale**2 + 1e-12)  # points are rounded
        self._outside += tree.points.scatter
        self._total_variance = self._fit(np.zeros(tree.points.n, np.int64))[2]
        self._ranked: dict[int, list[tuple[float, Integers]]] = {}

    def _fit(self, labels: Integers) -> tuple[Floats, Floats, float]:
        sizes = np.bincount(labels, self._masses)
        means = weighted_sums(self._points, labels, self._masses, len(sizes)) / sizes[:, None]
        within = self._masses @ own_squares(self._points, means, labels)
        return means, np.log(sizes / self._n), float(self._outside + within) / self._size

    def reassigned(self, labels: Integers) -> Integers:
        """Move each point to its likeliest cluster, until that would empty one."""
        if isinstance(regions := self.tree.points, Regions):
            return regions.settled(labels, self._fit(labels)[2])

        def likeliest(labels: Integers) -> Integers:
            means, log_shares, variance = self._fit(labels)
            return nearest_centre(self._points, means, -2 * variance * log_shares)

        return lloyd(labels, likeliest, ROUNDS)

    def bic(self, labels: Integers) -> float:
        means, log_shares, variance = self._fit(labels)
        count = len(means)
        if isinstance(regions := self.tree.points, Regions):
            membership = regions.log_prior(labels)
        else:
            odds = squared_distances(self._points, means, -2 * variance * log_shares)
            odds *= np.float32(-0.5 / variance)
            peaks = odds.max(axis=0)
            own = log_shares[labels] + (peaks - odds[labels, np.arange(len(labels))])
            odds -= peaks
            others = np.exp(np.maximum(odds, -50, out=odds), out=odds).sum(axis=0)
            membership = self._masses @ (own + np.log(others))
        deviance = self._size * math.log(variance) - 2 * membership
        # A mean also costs the log of how much better it is known than the data vary. Without
        # that, a cluster for every slice would fit perfectly and win.
        precision = count * self._dimension * math.log(self._total_variance / variance)
        # Each of many means rests on only its share of the slices.
        sample = max(self._n, 20) * min(_FEW_CLUSTERS / count, 1)
        return float(deviance + precision + count * (self._dimension + 1) * math.log(sample))

    def score(self, labels: Integers) -> float:
        """The BIC, unless a cluster is a stray. Rare groups are searched for later."""
        has_room = FEWEST_MEASURED * n_groups(labels) <= self._n and not self.tree.connectivity
        has_stray = has_room and np.bincount(labels, self._masses).min() < FEWEST
        return math.inf if has_stray else self.bic(labels)

    def _scored(self, count: int) -> list[tuple[float, Integers]]:
        if count not in self._ranked:
            starts = _without_repeats(self.tree.divided(count), self.tree.merged(count))
            found = _without_repeats(*map(self.reassigned, starts))
            self._ranked[count] = sorted(
                ((self.score(each), each) for each in found), key=itemgetter(0)
            )
        return self._ranked[count]

    def candidates(self, count: int) -> list[Integers]:
        """Return partitions of the points, the best first."""
        return [labels for _, labels in self._scored(count)]

    def best_count(self) -> int:
        # Many clusters fill many directions, and no few of them need explain much.
        soonest = self._points.shape[1] ** 2 // 4
        count = best_count(
            lambda count: self._scored(count)[0][0],
            count_grid(1, self.tree.most, self.tree.least),
            lambda count, best: count < soonest / 2,
        )
        # A level may reach a cluster that is needed only after one that is not.
        while count > 1 and not self.tree.connectivity:
            score, labels = self._scored(count)[0]
            fewer = self.reassigned(Mergers(self._points, labels, self._masses).level(count - 1))
            if (lower := self.score(fewer)) >= score:
                break
            count -= 1
            self._ranked[count] = sorted([(lower, fewer), *self._scored(count)], key=itemgetter(0))
        return count

    def on_slices(self, labels: Integers, chosen: Integers | slice = slice(None)) -> Integers:
        """Give a slice that is no point its likeliest cluster."""
        points = self.tree.points
        if points.copies is not None:
            return renumber(labels[points.copies[chosen]])
        means, log_shares, variance = self._fit(labels)
        slices = points.slices[chosen]
        found = nearest_centre(slices, means, -2 * variance * log_shares)
        if is_any_lost(found, labels):
            own = np.full(len(points.slices), -1)
            own[points.originals] = labels
            return renumber(np.where(own[chosen] < 0, found, own[chosen]))
        # The sample may hold only one slice of a small cluster, so measure the means again.
        means = cluster_means(slices, found, np.ones(len(found)))
        again = nearest_centre(slices, means, -2 * variance * np.log(np.bincount(found)))
        return renumber(found if is_any_lost(again, found) else again)

    def _within(self, labels: Integers) -> tuple[Floats, Floats]:
        """Return the clusters' means, and the covariance about them."""
        means = cluster_means(self._points, labels, self._masses)
        residuals = self._points - means[labels]
        return means, (residuals.T * self._masses) @ residuals / max(self._n - len(means), 1)

    def chains(self, labels: Integers) -> Integers:
        """Label the clusters so that those which overlap, directly or through others, are one."""
        means, covariance = self._within(labels)
        spreads = means @ covariance @ means.T
        along = np.maximum(np.diag(spreads) + np.diag(spreads)[:, None] - 2 * spreads, 0)
        heads, tails = np.nonzero(squared_distances(means, means) < DEVIATIONS * along**0.5)
        return Graph.from_pairs(len(means), heads, tails, np.ones(len(heads))).components()

    def favours_correlation(self, labels: Integers, coarser: Integers) -> bool:
        """Say whether, by BIC, `coarser` clusters with correlated noise beat these round ones."""
        d, points = self._points.shape[1], self.tree.points
        variances, axes = np.linalg.eigh(self._within(coarser)[1] + 1e-12 * np.eye(d))
        whitened = dataclasses.replace(points, slices=points.slices @ (axes / np.sqrt(variances)))
        correlated = Mixture(dataclasses.replace(self.tree, points=whitened), d, d, 0.0).bic(
            coarser
        )
        correlated += self._n * np.log(variances).sum() + (d * (d + 1) / 2 - 1) * math.log(self._n)
        return bool(correlated < Mixture(self.tree, d, d, 0.0).bic(labels))
