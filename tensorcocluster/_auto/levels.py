"""The coarser and the finer levels of a mode's fitted clusters, which `cut` returns.

They come from splitting one cluster in two at a time, starting from one cluster of all slices.
Until the fitted clusters are reached, those move as wholes. So the levels are nested, and pass
through the fit.
"""

import heapq
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.arrays import Floats, Integers
from .._core.clustering.centres import cluster_means, k_means, nearest_centre
from .._core.clustering.ensemble import views_of
from .._core.clustering.grow import MOST_CLUSTERS, Landmarks, Mergers
from .._core.clustering.sizes import FEWEST
from .._core.low_rank import principal
from .._core.partition import members_of, n_groups, renumber
from .choose import ensemble_of
from .embed import ModeEmbedding

# Up to this count, a split follows the ensemble's partitions at that count, as a refit would. Those
# are dear, and do not improve the later splits.
_MOST_GUIDED = 8


class Levels(NamedTuple):
    finest: Integers
    """Each slice's cluster after the last split."""
    sources: Integers
    """Split s takes the cluster s + 1 out of the cluster `sources[s]`."""

    @property
    def most(self) -> int:
        return len(self.sources) + 1

    def labels(self, count: int) -> Integers:
        merged = list(range(count))
        for source in self.sources[count - 1 :].tolist():
            merged.append(merged[source])
        return renumber(np.array(merged)[self.finest])

    def linkage(self, labels: Integers) -> Floats:
        """Return the tree on the clusters of one level, with the rank of a merge as its height."""
        count = n_groups(labels)
        nodes, sizes = np.empty(count, np.int64), np.ones(count)
        # The splits know each cluster by the lowest number among its finest parts.
        firsts = np.full(count, self.most)
        np.minimum.at(firsts, labels, self.finest)
        nodes[firsts] = np.arange(count)
        rows = np.empty((count - 1, 4))
        for merge, taken in enumerate(range(count - 1, 0, -1)):
            source = self.sources[taken - 1]
            sizes[source] += sizes[taken]
            rows[merge] = *sorted(nodes[[source, taken]]), merge + 1, sizes[source]
            nodes[source] = count + merge
        return rows


def _halves(points: Floats, masses: Floats) -> tuple[float, Integers]:
    """Return by how much a split lowers the sum of squares, and each point's side, 0 or 1.

    The split is Ward's last merge undone, and then improved by k-means.
    """
    start = renumber(Mergers(points, np.arange(len(points)), masses).level(2))
    sides = k_means(points, start, masses)
    (first, second), sizes = cluster_means(points, sides, masses), np.bincount(sides, masses)
    return float(np.sum((first - second) ** 2) * sizes.prod() / sizes.sum()), sides


def _averaging_matrix(points: Landmarks, labels: Integers, count: int) -> sp.csr_array:
    """Return the matrix that turns a row for each point into the mean row of each cluster."""
    shares = 1 / np.bincount(labels)[labels]
    return sp.csr_array((shares, (labels, points.of_slice)), shape=(count, points.n))


def _guides(embedding: ModeEmbedding, labels: Integers, count: int) -> dict[int, Floats]:
    """Return, by count, the share of each fitted cluster in each cluster of the ensemble."""
    if count <= 2 or embedding.n <= FEWEST + 1:
        return {}
    ensemble = ensemble_of(embedding, None)
    averaging = _averaging_matrix(ensemble.points, labels, count)
    return {
        k: np.hstack([averaging @ np.eye(n_groups(each))[each] for each in ensemble.partitions(k)])
        for k in range(2, min(count - 1, _MOST_GUIDED, ensemble.tree.most) + 1)
    }


def _coarser(means: Floats, sizes: Floats, guides: dict[int, Floats]) -> Levels:
    """Return the levels down to the fitted clusters, with each of those as one slice."""
    groups, sources = np.zeros(len(sizes), np.int64), []
    splits: dict[int, tuple[float, Integers]] = {}
    for count in range(2, len(sizes) + 1):
        if count - 1 in guides:  # the splits that are waiting were measured on another guide
            splits = {}
        for group, members in enumerate(members_of(groups)):
            if group not in splits and len(members) > 1:
                gain, sides = _halves(guides.get(count, means)[members], sizes[members])
                splits[group] = gain, members[sides == 1]
        sources.append(max(splits, key=lambda group: splits[group][0]))
        groups[splits.pop(sources[-1])[1]] = count - 1
    return Levels(groups, np.array(sources, np.int64))


def _taken_slices(points: Landmarks, members: Integers, own: Integers, sides: Integers) -> Integers:
    """Return those of a cluster's `members` that go with the side 1 of its `own` points."""
    if points.copies is not None:
        return members[np.isin(points.copies[members], own[sides == 1])]
    means = cluster_means(points.points[own], sides, points.masses[own])
    is_taken = nearest_centre(points.slices[members], means) == 1
    is_taken[np.searchsorted(members, points.originals[own])] = sides == 1
    return members[is_taken]


def _finer(points: Landmarks, view: Floats, labels: Integers, count: int) -> Levels:
    """Split the `count` clusters further. The result has only these further splits."""
    finest, sources = labels.copy(), list[int]()
    waiting: list[tuple[float, int, Integers, Integers]] = []

    def examine(cluster: int) -> None:
        if len(own := np.flatnonzero(finest[points.originals] == cluster)) > 1:
            gain, sides = _halves(view[own], points.masses[own])
            heapq.heappush(waiting, (-gain, cluster, own, sides))

    for cluster in range(count):
        examine(cluster)
    while waiting and len(sources) < MOST_CLUSTERS:
        _, source, own, sides = heapq.heappop(waiting)
        taken = count + len(sources)
        finest[_taken_slices(points, np.flatnonzero(finest == source), own, sides)] = taken
        sources.append(source)
        examine(source)
        examine(taken)
    return Levels(finest, np.array(sources, np.int64))


def levels_of(embedding: ModeEmbedding, labels: Integers) -> Levels:
    """Return the levels from one cluster to `MOST_CLUSTERS` more than those of `labels`.

    Apart from the first few, the splits are made in the ensemble's views, side by side.
    """
    count, seen = n_groups(labels), embedding.seen
    points = Landmarks.of(embedding.coordinates)
    views = views_of(points, embedding.levels, MOST_CLUSTERS)
    vectors, singular_values = principal(np.hstack(views))
    view = np.ascontiguousarray(vectors * singular_values)
    means = _averaging_matrix(points, labels[seen], count) @ view
    coarser = _coarser(means, np.bincount(labels) * 1.0, _guides(embedding, labels[seen], count))
    finest = coarser.finest[labels]
    finer = _finer(points, view, finest[seen], count)
    finest[seen] = finer.finest
    return Levels(finest, np.append(coarser.sources, finer.sources))
