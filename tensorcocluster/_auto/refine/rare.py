"""Find rare groups: a few slices that lie close together and far from all others.

They are too few to affect the principal components or an ensemble, and a sample may miss them, so
they have a search of their own. A group's host is the cluster that it would be taken out of. Its
clearance is the distance from its centre to the nearest point outside it.
"""

import math
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import leaves_list, single
from scipy.spatial.distance import pdist

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import cluster_means, squares_to_centre
from ..._core.clustering.grow import ENSEMBLE_POINTS
from ..._core.clustering.sizes import FEWEST, SAMPLED_SLICES
from ..._core.distinct import DistinctSlices
from ..._core.low_rank import MOST_RANK
from ..._core.partition import n_groups, renumber
from ..._core.tensors import unfoldable
from ..embed import ModeEmbedding
from .strays import with_lone_slices

# A group counts as rare if its host is this many times as large. A larger group may be just one end
# of the host, so it must pass a stricter test.
_HOST_RATIO = 4
# The log odds that a group needs against being a chance clump in the tail of its host.
_LOG_ODDS = 6.0
# A group's clearance must be this many times its radius, and this many times the host's standard
# deviation in the direction from the nearest outsider to the group. It must also be this many times
# a step between discrete values in that direction.
_CLEARANCE = 1.5
# Single linkage must join a group to the rest at this many times its median merging distance.
_SPACINGS = 2.5


def _missed_directions(embedding: ModeEmbedding, span_rank: int) -> Floats:
    """Return each slice's coordinates along a few directions that the signal leaves out.

    A rare group may differ in a direction that is too weak to be a principal component. So take the
    residuals of the `span_rank` worst explained slices, and use the leading directions of the
    subspace that they span.
    """
    signal = embedding.coordinates[:, : embedding.rank]
    mode = embedding.mode
    unexplained = embedding.unexplained
    if embedding.n < 2 * span_rank or unexplained.max() <= 1e-9 * embedding.energies.max():
        return signal[:, :0]
    tensor = unfoldable(embedding.tucker.with_others_scaled(mode))
    worst = np.argpartition(-unexplained, span_rank)[:span_rank]
    n = tensor.shape[mode]
    products = tensor.gram_among(mode, embedding.seen[worst]) - signal[worst] @ signal[worst].T
    squares, vectors = np.linalg.eigh(products)
    kept = np.flatnonzero(squares > 1e-6 * abs(squares[-1]))[-FEWEST:]
    if not len(kept):
        return signal[:, :0]
    coefficients = vectors[:, kept] / np.sqrt(squares[kept])
    # Write each direction as a combination of all slices: the worst ones, less the mean slice.
    factors = np.tile(-coefficients.sum(axis=0) / n, (n, 1))
    factors[embedding.seen[worst]] += coefficients
    missed = tensor.gram_times(mode, factors)[embedding.seen]
    missed -= missed.mean(axis=0) + signal @ (signal[worst].T @ coefficients)
    # A slice would stand out along a direction that it helped to define, by its noise alone. So
    # take out its product with itself.
    missed[worst] -= np.diag(products)[:, None] * coefficients
    return missed


def _entries_involved(embedding: ModeEmbedding, group: np.ndarray, host: np.ndarray) -> float:
    """Return the effective number of entries in which the group's mean differs from the host's.

    Heavy-tailed noise makes a slice far in about one entry, and a real group differs in many.
    """
    factors = group / group.sum() - host / host.sum()
    tensor = unfoldable(embedding.tucker.with_others_scaled(embedding.mode))
    squares = tensor.combined(embedding.mode, embedding.padded(factors[:, None]))[:, 0] ** 2
    return float(squares.sum() ** 2 / max(squares @ squares, 1e-300))


def _isolated_groups(points: Floats) -> list[tuple[Floats, float, float, Floats]]:
    """Return the centre, radius, clearance and nearest outsider of each isolated group.

    The candidates are the branches at the last merges of a single-linkage tree that hold at most
    half of the points.
    """
    n = len(points)
    merges = single(pdist(points))
    order = leaves_list(merges)
    children = merges[:, :2].astype(np.int64)
    sizes = np.append(np.ones(n), merges[:, 3]).astype(int)
    starts = np.zeros(2 * n - 1, int)
    spacing = float(np.median(merges[:, 2]))
    found = []
    for merge in range(n - 2, max(n - 2 - SAMPLED_SLICES, -1), -1):
        a, b = children[merge]
        # A node's points are `order[start : start + size]`.
        starts[a], starts[b] = starts[n + merge], starts[n + merge] + sizes[a]
        for node in (a, b):
            members = order[starts[node] : starts[node] + sizes[node]]
            if 2 * len(members) <= n + 1 and merges[merge, 2] >= _SPACINGS * spacing:
                centre = points[members].mean(axis=0)
                distances = np.linalg.norm(points - centre, axis=1)
                # A single point has the radius 0, but the data resolve nothing finer than their
                # spacing.
                radius = max(distances[members].max(), spacing / 2)
                distances[members] = np.inf
                if (clearance := distances.min()) >= _CLEARANCE * radius:
                    found.append((centre, radius, clearance, points[distances.argmin()]))
    return found


class RareGroups:
    def __init__(self, embedding: ModeEmbedding) -> None:
        self._embedding = embedding
        missed = _missed_directions(embedding, span_rank=MOST_RANK)
        self._distinct = DistinctSlices(embedding.signal, missed)

    @cached_property
    def _moves(self) -> Floats:
        scale = self._distinct.scale
        return self._embedding.single_moves(self._distinct.slices * scale) / scale

    def _points_to_search(self, labels: Integers) -> Integers:
        """Return the distinct points to search: all of them, unless they are very many.

        Then return an even sample, and the points that are furthest from their cluster's mean.
        """
        distinct = self._distinct
        if distinct.n <= 2 * ENSEMBLE_POINTS:
            return np.arange(distinct.n)
        clusters = renumber(labels)
        distances = np.zeros(len(labels))
        centres = cluster_means(distinct.slices, clusters)
        for column, means in zip(distinct.slices.T, centres.T, strict=True):
            squares = (column - means[clusters]) ** 2
            distances += squares / (squares.sum() + 1e-300)
        distances = distances[distinct.originals]
        return np.union1d(
            evenly(distinct.n, ENSEMBLE_POINTS),
            np.argpartition(-distances, ENSEMBLE_POINTS)[:ENSEMBLE_POINTS],
        )

    def _is_significant(
        self, slices: Floats, group: np.ndarray, host: np.ndarray, ratio: float
    ) -> bool:
        """Return whether a group is unlikely to be a chance clump in a Cauchy tail of its host.

        `group` and `host` are masks of `slices`, and `ratio` is the group's clearance over its
        radius. The evidence, in log odds, is that so many slices lie so close together. A rare
        group also gets credit for lying beyond all of its host, and for being close in several
        dimensions.
        """
        offsets = slices[host]
        size = group.sum()
        offsets -= (centre := offsets.mean(axis=0))
        distance = np.linalg.norm(slices[group].mean(axis=0) - centre)
        host_distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        remoteness = size * math.log(max(distance / max(host_distances.max(), distance / ratio), 1))
        is_rare = host.sum() >= _HOST_RATIO * size
        needed = (
            _LOG_ODDS + math.log1p(np.sum(host_distances > distance / 2)) - is_rare * remoteness
        )
        # Count only half of the empty space around the group. At the edge of the data, the outer
        # half would be empty anyway.
        closeness = (size - 1) * math.log((1 + ratio) / 2)
        scatter = offsets.T @ offsets
        dimensions = np.trace(scatter) ** 2 / max(np.sum(scatter**2), 1e-300)
        return closeness >= needed or (
            is_rare
            and closeness * dimensions >= needed
            and closeness * _entries_involved(self._embedding, group, host) >= needed
        )

    def split_off(self, labels: Integers, most: int | None = None) -> Integers:
        """Return the labels with new clusters for rare groups, and then for lone slices.

        No more are added once there are `most` clusters in all. None sets no limit.
        """
        return with_lone_slices(self._embedding, self._with_rare_groups(labels, most), most)

    def _with_rare_groups(self, labels: Integers, most: int | None) -> Integers:
        distinct = self._distinct
        labels = labels.copy()
        if distinct.n < 2:
            return labels
        slices = distinct.slices
        one_cluster = np.zeros(len(labels), np.int64)
        searched = slices[distinct.originals[self._points_to_search(labels)]]
        for centre, radius, clearance, outsider in _isolated_groups(searched):
            # The group is all slices within the geometric mean of its radius and its clearance.
            group = squares_to_centre(slices, centre[None], one_cluster) <= radius * clearance
            taken = np.bincount(labels[group], minlength=n_groups(labels))
            # Skip a group that is too small, or that is already most of some cluster.
            if taken.sum() < FEWEST or (2 * taken > np.bincount(labels)).any():
                continue
            if most is not None and n_groups(labels) >= most:
                break
            host = (labels == taken.argmax()) & ~group
            direction = (centre - outsider) / clearance
            step = np.abs(self._moves @ direction).max(initial=0)
            if clearance < _CLEARANCE * max(np.std((slices @ direction)[host]), step):
                continue
            if self._is_significant(slices, group, host, ratio=clearance / radius):
                labels[group] = n_groups(labels)
        return renumber(labels)
