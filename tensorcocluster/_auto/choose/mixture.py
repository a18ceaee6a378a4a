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
    squared_distances,
    squares_to_centre,
    weighted_sums,
)
from ..._core.clustering.counts import best_count, count_grid
from ..._core.clustering.grow import ClusterTree, Regions
from ..._core.clustering.sizes import DEVIATIONS, FEWEST, FEWEST_MEASURED, ROUNDS
from ..._core.graph import Graph
from ..._core.partition import n_groups, renumber

# The BIC's penalty for a mean grows with the log of a sample size. With n slices, that size is n
# for this many means. For the kth mean beyond those, it is n times this number over k.
_FEW_CLUSTERS = 4


def _without_repeats(*partitions: Integers) -> list[Integers]:
    distinct: dict[bytes, Integers] = {}
    for labels in partitions:
        distinct.setdefault(renumber(labels).tobytes(), labels)
    return list(distinct.values())


class Mixture:
    """A Gaussian mixture with one spherical variance, fitted to a tree's points.

    A slice has `width` entries. The means differ only in a subspace of `dimension`, in which the
    tree's coordinates lie. `outside` is a slice's mean sum of squares outside those coordinates,
    which counts as noise. Labels are for the tree's points, except those that `on_slices` returns.
    """

    def __init__(self, tree: ClusterTree, dimension: int, width: float, outside: float) -> None:
        self.tree = tree
        self._dimension = dimension
        self._points = tree.points.points
        self._masses = tree.points.masses
        self._n = float(self._masses.sum())
        self._size = self._n * width
        # The points are rounded, so keep the variance above their rounding error.
        self._outside = self._n * (outside / tree.points.scale**2 + 1e-12)
        self._outside += tree.points.scatter
        centre, _, self._total_variance = self._fit(np.zeros(tree.points.n, np.int64))
        self._spreads = self._masses @ (self._points - centre) ** 2 / self._n
        self._scored_by_count: dict[int, list[tuple[float, Integers]]] = {}

    def _fit(self, labels: Integers) -> tuple[Floats, Floats, float]:
        """Return the clusters' means, the logs of their shares, and the variance of an entry."""
        sizes = np.bincount(labels, self._masses)
        means = weighted_sums(self._points, labels, self._masses, len(sizes)) / sizes[:, None]
        within = self._masses @ squares_to_centre(self._points, means, labels)
        return means, np.log(sizes / self._n), float(self._outside + within) / self._size

    def reassigned(self, labels: Integers) -> Integers:
        if isinstance(regions := self.tree.points, Regions):
            return regions.settled(labels, self._fit(labels)[2])

        def likeliest(labels: Integers) -> Integers:
            means, log_shares, variance = self._fit(labels)
            return nearest_centre(self._points, means, -2 * variance * log_shares)

        return lloyd(labels, likeliest, ROUNDS)

    def bic(self, labels: Integers) -> float:
        """Return the BIC, up to a constant, of the mixture that is fitted to these clusters."""
        means, log_shares, variance = self._fit(labels)
        count = len(means)
        if isinstance(regions := self.tree.points, Regions):
            membership = regions.log_prior(labels)
        else:
            # A point's likelihood is a sum over all clusters. `variance` accounts for its distance
            # from its assigned cluster, so compute the log of that sum relative to this distance.
            logs = squared_distances(self._points, means, -2 * variance * log_shares)
            logs *= np.float32(-0.5 / variance)
            peaks = logs.max(axis=0)
            log_largest = log_shares[labels] + (peaks - logs[labels, np.arange(len(labels))])
            logs -= peaks
            sum_over_largest = np.exp(np.maximum(logs, -50, out=logs), out=logs).sum(axis=0)
            membership = self._masses @ (log_largest + np.log(sum_over_largest))
        deviance = self._size * math.log(variance) - 2 * membership
        # Each coordinate of a mean also costs the log of the total variance over the noise
        # variance. Without that, a cluster for every slice would fit perfectly and win.
        # A few far groups widen only a few directions, and must not make every mean dear. So the
        # logs are taken direction by direction where that costs less.
        on_average = self._dimension * math.log(self._total_variance / variance)
        by_direction = np.log(np.maximum(self._spreads / variance, 1)).sum()
        precision = count * min(on_average, by_direction)
        # Each further mean is estimated from only its share of the slices. That must not lower the
        # cost of the earlier ones, or a small cluster would be cheap to split.
        sample_sizes = max(self._n, 20) * np.minimum(_FEW_CLUSTERS / np.arange(1, count + 1), 1)
        return float(deviance + precision + (self._dimension + 1) * np.log(sample_sizes).sum())

    def score(self, labels: Integers) -> float:
        """Return the BIC, or infinity if a cluster is only a stray slice or two.

        Rare groups have a separate search, later. Strays are allowed if the average cluster is
        small too, or if the clusters must be connected.
        """
        forbids_strays = (
            FEWEST_MEASURED * n_groups(labels) <= self._n and not self.tree.connectivity
        )
        has_stray = forbids_strays and np.bincount(labels, self._masses).min() < FEWEST
        return math.inf if has_stray else self.bic(labels)

    def _scored(self, count: int) -> list[tuple[float, Integers]]:
        """Return partitions into `count` clusters with their scores, the best first.

        They start from the tree's splits and from Ward's merges.
        """
        if count not in self._scored_by_count:
            starts = _without_repeats(self.tree.divided(count), self.tree.merged(count))
            found = _without_repeats(*map(self.reassigned, starts))
            self._scored_by_count[count] = sorted(
                ((self.score(each), each) for each in found), key=itemgetter(0)
            )
        return self._scored_by_count[count]

    def candidates(self, count: int) -> list[Integers]:
        return [labels for _, labels in self._scored(count)]

    def best_count(self) -> int:
        # A signal in many directions suggests many clusters, and the score need not improve until
        # most of them are found. So search at least this far.
        least_searched = self._points.shape[1] ** 2 // 4 / 2
        return best_count(
            score=lambda count: self._scored(count)[0][0],
            grid=count_grid(1, self.tree.most, self.tree.least),
            has_promise=lambda count, best: count < least_searched,
        )

    def on_slices(self, labels: Integers, chosen: Integers | slice = slice(None)) -> Integers:
        """Return the labels of the `chosen` slices, given those of the points.

        If the points are only a sample, each slice gets its likeliest cluster.
        """
        points = self.tree.points
        if points.copies is not None:
            return renumber(labels[points.copies[chosen]])
        means, log_shares, variance = self._fit(labels)
        slices = points.slices[chosen]
        found = nearest_centre(slices, means, -2 * variance * log_shares)
        if is_any_lost(found, labels):
            # Keep every cluster, by letting the slices that are points keep their labels.
            kept = np.full(len(points.slices), -1)
            kept[points.originals] = labels
            return renumber(np.where(kept[chosen] < 0, found, kept[chosen]))
        # The sample may hold only one slice of a small cluster, so measure the means again.
        means = cluster_means(slices, found, np.ones(len(found)))
        again = nearest_centre(slices, means, -2 * variance * np.log(np.bincount(found)))
        return renumber(found if is_any_lost(again, found) else again)

    def _within(self, labels: Integers) -> tuple[Floats, Floats]:
        """Return the clusters' means, and the covariance about them."""
        means = cluster_means(self._points, labels, self._masses)
        residuals = self._points - means[labels]
        return means, (residuals.T * self._masses) @ residuals / max(self._n - len(means), 1)

    def overlap_groups(self, labels: Integers) -> Integers:
        """Return a group for each cluster, which joins those that overlap, even indirectly.

        Two clusters overlap if their means are within `DEVIATIONS` standard deviations, measured
        along the line between them.
        """
        means, covariance = self._within(labels)
        products = means @ covariance @ means.T
        # For each pair of means, the variance along their line times their squared distance.
        along = np.maximum(np.diag(products) + np.diag(products)[:, None] - 2 * products, 0)
        heads, tails = np.nonzero(squared_distances(means, means) < DEVIATIONS * along**0.5)
        return Graph.from_pairs(len(means), heads, tails, np.ones(len(heads))).components()

    def is_tiling(self, labels: Integers) -> bool:
        """Return whether the clusters only tile fewer and longer ones, whose noise is correlated.

        Joining the clusters that overlap must remove at least a third of them.
        """
        groups = self.overlap_groups(labels)
        are_much_fewer = 1 < n_groups(groups) <= 2 * len(groups) / 3
        return are_much_fewer and self._favours_correlation(labels, groups[labels])

    def _favours_correlation(self, labels: Integers, coarser: Integers) -> bool:
        d = self._points.shape[1]
        points = self.tree.points
        variances, axes = np.linalg.eigh(self._within(coarser)[1] + 1e-12 * np.eye(d))
        whitened = dataclasses.replace(points, slices=points.slices @ (axes / np.sqrt(variances)))
        whitened_tree = dataclasses.replace(self.tree, points=whitened)
        correlated = Mixture(whitened_tree, dimension=d, width=d, outside=0.0).bic(coarser)
        # Add the Jacobian of the whitening, and the penalty for the covariance's further entries.
        correlated += self._n * np.log(variances).sum() + (d * (d + 1) / 2 - 1) * math.log(self._n)
        spherical = Mixture(self.tree, dimension=d, width=d, outside=0.0).bic(labels)
        return bool(correlated < spherical)
