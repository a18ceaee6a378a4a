"""Scores for a partition of one mode. Lower is better."""

import math

import numpy as np
from scipy.special import logsumexp

from .._arrays import Floats, Integers
from .._problem.graph import Graph
from .._problem.partition import n_groups, renumber
from .cuts import group_means, squared_distances

_MOST_SOFT_CLUSTERS = 100
_WHITE_MARGIN = 1.2


class MixtureBIC:
    """The BIC of slices that are their cluster's mean plus white noise.

    The means differ only along `points`, the slices' coordinates in a subspace of `dimension`.
    The slices have `size` entries in all, and the sum of squares `outside` that subspace.
    """

    def __init__(
        self, points: Floats, masses: Floats, outside: float, size: float, dimension: int
    ) -> None:
        self.points = points - np.average(points, axis=0, weights=masses)
        self.masses, self.size, self.dimension = masses, size, dimension
        self._outside = outside + 1e-12 * masses.sum()  # the points are within ±1, and rounded
        self._total_variance = self._fit(np.zeros(len(points), np.int64))[2]

    def _fit(self, labels: Integers) -> tuple[Floats, Floats, float]:
        means, shares = (
            group_means(self.points, labels, self.masses),
            np.bincount(labels, self.masses),
        )
        within = self.masses @ ((self.points - means[labels]) ** 2).sum(axis=1)
        return means, shares / shares.sum(), (self._outside + within) / self.size

    def _log_odds(self, means: Floats, shares: Floats, variance: float) -> Floats:
        return np.log(shares) - squared_distances(self.points, means) / (2 * variance)

    def reassign(self, labels: Integers, least: float) -> Integers:
        """Move each slice to its likeliest cluster, unless one would end empty or below `least`."""
        if n_groups(labels) > _MOST_SOFT_CLUSTERS:
            return labels
        moved = renumber(self._log_odds(*self._fit(labels)).argmax(axis=1))
        is_whole = n_groups(moved) == n_groups(labels)
        return moved if is_whole and np.bincount(moved, self.masses).min() >= least else labels

    def __call__(self, labels: Integers) -> float:
        means, shares, variance = self._fit(labels)
        if len(shares) > _MOST_SOFT_CLUSTERS:
            membership = np.log(shares)[labels]
        else:
            odds = self._log_odds(means, shares, variance)
            own = odds[np.arange(len(labels)), labels] - np.log(shares)[labels]
            membership = logsumexp(odds, axis=1) - own
        deviance = self.size * math.log(variance) - 2 * self.masses @ membership
        parameters = len(shares) * (self.dimension + 1)
        # A mean also costs the log of how much better it is known than the data vary. Without
        # that, a cluster for every slice would fit perfectly and win.
        precision = len(shares) * self.dimension * math.log(self._total_variance / variance)
        return float(deviance + precision + parameters * math.log(max(self.masses.sum(), 20)))


def favours_correlation(rows: Floats, round_labels: Integers, other_labels: Integers) -> bool:
    """Say whether, by BIC, `other_labels` with a full covariance beat `round_labels` without.

    With few columns, enough small round clusters can make any data leave a white residue.
    """
    (n, m), ones = rows.shape, np.ones(len(rows))
    rows = rows / np.abs(rows).max()
    residuals = rows - group_means(rows, other_labels, ones)[other_labels]
    variances, axes = np.linalg.eigh(residuals.T @ residuals / n + 1e-12 * np.eye(m))
    whitened = MixtureBIC(rows @ axes / np.sqrt(variances), ones, 0.0, n * m, m)(other_labels)
    correlated = whitened + n * np.log(variances).sum() + (m * (m + 1) / 2 - 1) * math.log(n)
    return bool(correlated < MixtureBIC(rows, ones, 0.0, n * m, m)(round_labels))


def leaves_white_noise(rows: Floats, labels: Integers, energy: float, size: int) -> bool:
    """Say whether what the cluster means leave of the slices has no direction that stands out.

    `rows` are their leading principal coordinates. The bound is the edge of the spectrum of noise.
    """
    n, k = len(labels), n_groups(labels)
    fitted = group_means(rows, labels, np.ones(n))[labels]
    residual = energy - np.sum(fitted**2)
    if residual <= 1e-9 * energy:
        return True
    if k > n / 3 and n > 20:
        return False
    width = size / n
    edge = residual / (max(n - k, 1) * width) * (math.sqrt(n - k) + math.sqrt(width) + 1) ** 2
    return bool(np.linalg.norm(rows - fitted, 2) ** 2 <= _WHITE_MARGIN * edge)


class GraphCriterion:
    """For clusters with structure of their own, which a BIC would cut ever finer.

    It is the share of the neighbour graph's weight that runs between clusters, plus `resolution`
    times the share that chance would leave within them. That is modularity, counted in edges.
    """

    def __init__(self, graph: Graph, resolution: float) -> None:
        self.graph, self.resolution = graph, resolution
        self._shares = graph.weights / graph.weights.sum()
        self._volumes = graph.degrees(self._shares) / 2

    def __call__(self, labels: Integers) -> float:
        between = self._shares[labels[self.graph.heads] != labels[self.graph.tails]].sum()
        chance = np.sum(np.bincount(labels, self._volumes) ** 2)
        return float(self.graph.n_edges * (between + self.resolution * chance))
