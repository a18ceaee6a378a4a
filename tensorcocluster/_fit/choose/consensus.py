"""Clusters with structure of their own, for which no one criterion serves: several vote.

Each criterion names its favourite among the tree's partitions. The answer is the partition that
agrees most with the favourites.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Integers
from ..._problem.partition import agreement
from ..centres import k_means, silhouette, weighted_sums
from ..grow import ClusterTree
from .mixture import count_grid

# A covariance for each cluster can be measured in only so many dimensions.
_FREE_DIMENSIONS = 8
# At its usual resolution of 1, the modularity of a graph of neighbours wants far too many clusters.
_RESOLUTION = 0.25
# Two clusters with a twentieth of the slices in one are about this even.
_LEAST_EVEN = 0.3
# A runner-up has this share of the winner's support.
_FAIR = 0.8
# Large counts cost the most. They are tried up to this one, and up to this many times the winner's.
_FIRST_REACH, _REACH = 40, 4


class PointStatistics:
    """What the criteria need of the points, whatever the partition."""

    def __init__(self, tree: ClusterTree) -> None:
        self.tree, self.masses, graph = tree, tree.points.masses, tree.neighbours
        self.edge_shares = graph.weights / graph.weights.sum()
        self.volumes = graph.degrees(self.edge_shares) / 2
        self.view = view = np.ascontiguousarray(tree.views[-1])
        self.moments, self.floor = (view.T * self.masses) @ view, _floor(view)
        self.few = few = np.ascontiguousarray(tree.views[0][:, :_FREE_DIMENSIONS])
        self.products = (few[:, :, None] * few[:, None]).reshape(len(few), -1)
        self.few_floor = _floor(few)


def _floor(points: Floats) -> Floats:
    return (1e-4 * points.var() + 1e-300) * np.eye(points.shape[1])


class Candidate:
    """A partition of the points, with what the criteria share. For each, higher is better."""

    def __init__(self, labels: Integers, points: PointStatistics) -> None:
        self.labels, self._points = labels, points
        self._sizes = np.bincount(labels, points.masses)
        self.count = len(self._sizes)

    @property
    def evenness(self) -> float:
        """The entropy of the clusters' sizes, over that of equal ones."""
        shares = self._sizes / self._sizes.sum()
        return float(-shares @ np.log(shares)) / math.log(self.count)

    def modularity(self) -> float:
        points, graph, labels = self._points, self._points.tree.neighbours, self.labels
        volumes = np.bincount(labels, points.volumes)
        between = points.edge_shares[labels[graph.heads] != labels[graph.tails]].sum()
        return -float(between + _RESOLUTION * volumes @ volumes)

    @cached_property
    def silhouette(self) -> float:
        return silhouette(self._points.view, self.labels, self._points.masses)

    def _sums(self, rows: Floats) -> Floats:
        return weighted_sums(rows, self.labels, self._points.masses, self.count)

    def _bic(self, log_volumes: float, parameters: float) -> float:
        n, sizes = self._sizes.sum(), self._sizes
        return 2 * sizes @ np.log(sizes / n) - log_volumes - len(sizes) * parameters * math.log(n)

    def shared_covariance(self) -> float:
        """The BIC of Gaussians with one covariance."""
        points, sums, n = self._points, self._sums(self._points.view), self._sizes.sum()
        shared = (points.moments - (sums.T / self._sizes) @ sums) / n + points.floor
        return self._bic(n * np.linalg.slogdet(shared)[1], len(shared) + 1)

    def own_covariances(self) -> float:
        """The BIC of Gaussians with a covariance each, drawn towards the shared one."""
        points, sums, sizes = self._points, self._sums(self._points.few), self._sizes[:, None, None]
        d = sums.shape[1]
        own = self._sums(points.products).reshape(-1, d, d)
        own = own - sums[:, :, None] * sums[:, None] / sizes
        shared = own.sum(axis=0) / sizes.sum() + points.few_floor
        log_volumes = np.linalg.slogdet((own + d * shared) / (sizes + d))[1]
        return self._bic(self._sizes @ log_volumes, (d + 1) * (d + 2) / 2)


CRITERIA: dict[str, Callable[[Candidate], float]] = {
    "modularity": Candidate.modularity,
    "the silhouette": lambda candidate: candidate.silhouette,
    "BIC with one covariance": Candidate.shared_covariance,
    "BIC with a covariance each": Candidate.own_covariances,
}


def _partitions(tree: ClusterTree, count: int) -> list[Integers]:
    divided = tree.divided(count)
    if tree.connectivity:
        return [divided] if tree.connectivity.is_chain else [divided, tree.merged(count)]
    starts = [(tree.views[-1], divided)]
    starts += [(view, tree.merged(count, j)) for j, view in enumerate(tree.views)]
    return [divided, *(k_means(view, start, tree.points.masses) for view, start in starts)]


class _Vote(NamedTuple):
    winner: Candidate
    favourites: list[Candidate]
    ranked: list[Candidate]
    """Those with a fair share of the most support."""


def _vote(
    candidates: Sequence[Candidate], nominees: Sequence[Candidate], without: str = ""
) -> _Vote:
    """The root rewards some agreement with all the favourites."""
    criteria = [criterion for name, criterion in CRITERIA.items() if name != without]
    favourites = [*(max(candidates, key=criterion) for criterion in criteria), *nominees]

    def support(candidate: Candidate) -> float:
        return sum(math.sqrt(max(agreement(candidate.labels, f.labels), 0)) for f in favourites)

    supports = {candidate: support(candidate) for candidate in candidates}
    ranked = sorted(candidates, key=supports.__getitem__, reverse=True)
    winner = ranked[0]
    return _Vote(winner, favourites, [c for c in ranked if supports[c] >= _FAIR * supports[winner]])


def _candidates(points: PointStatistics, counts: Sequence[int]) -> list[Candidate]:
    return [Candidate(each, points) for k in counts for each in _partitions(points.tree, k)]


def _best_of_one_count(rivals: Sequence[Candidate], nominees: Sequence[Candidate] = ()) -> Integers:
    """One cluster with a few strays beside it flatters the silhouette and the BIC."""
    even = [each for each in rivals if each.evenness >= _LEAST_EVEN]
    # Modularity judges the count well, but would follow the graph in every border.
    return _vote(even or rivals, nominees, without="modularity").winner.labels


def consensus_at(tree: ClusterTree, count: int) -> Integers:
    """Return the points' labels for a given count."""
    if count == 1:
        return tree.divided(1)
    return _best_of_one_count(_candidates(PointStatistics(tree), [count]))


def consensus(tree: ClusterTree, nominated: Sequence[Integers]) -> tuple[Integers, list[Integers]]:
    """Return the points' labels for two clusters or more, and the best at each other count in turn.

    The `nominated` have a vote each.
    """
    n, points = tree.points.n, PointStatistics(tree)
    grid = count_grid(2, min(max(n // 3, min(n // 2, 4), 2, tree.least), tree.most), tree.least)
    nominees = [Candidate(labels, points) for labels in nominated if labels.any()]
    offered, reached, reach = [], 0, max(_FIRST_REACH, _REACH * tree.least)
    while counts := [count for count in grid if reached < count <= reach]:
        offered += _candidates(points, counts)
        winner, favourites, ranked = _vote(candidates := offered + nominees, nominees)
        reached, reach = reach, _REACH * winner.count
    # The grid skips large counts, so look between its counts on either side of the winner.
    found = winner.count
    low = max((count for count in grid if count < found), default=found)
    high = min((count for count in grid if count > found), default=found)
    between = _candidates(points, [count for count in range(low + 1, high) if count not in grid])
    count = _vote([winner, *favourites, *between], nominees).winner.count
    # Favourites of other counts say little of where the borders run at this one.
    rivals, nominees = (
        [c for c in some if c.count == count] for some in (candidates + between, nominees)
    )
    best = {c.count: c for c in reversed(ranked) if c.count != count}
    return _best_of_one_count(rivals, nominees), [
        c.labels for c in ranked if best.get(c.count) is c
    ]
