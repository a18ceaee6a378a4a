"""Rare groups: a few slices that lie together, far from all others.

They are too few to sway a spectrum, a sample or an ensemble, so every slice is searched for them.
"""

import math

import numpy as np
from scipy.cluster.hierarchy import leaves_list, single
from scipy.spatial.distance import pdist

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import cluster_means, own_squares
from ..._core.clustering.grow import ENSEMBLE_POINTS
from ..._core.clustering.sizes import FEWEST, SAMPLED_SLICES
from ..._core.distinct import DistinctSlices
from ..._core.low_rank import MOST_RANK
from ..._core.partition import n_groups, renumber
from ..._core.tensors import unfoldable
from ..embed import ModeEmbedding
from .lone import with_lone_slices

# Unless its host is this many times as large, a group may be just one end of it.
_HOST_SIZES = 4
# A group must beat these odds against being the tail of its host.
_LOG_ODDS = 6.0
# The empty ball around a group is the first many times its radius and its host's deviation that
# way, and the second many times the usual distance from a slice to the next.
_CLEARANCE, _SPACINGS = 1.5, 2.5


def _missed_directions(embedding: ModeEmbedding, span_rank: int) -> Floats:
    """Return each slice's coordinates along a few directions that the signal leaves out.

    A rare group may differ in a direction that is too weak to be a principal component. So take the
    residuals of the `span_rank` worst explained slices, and use the leading directions of the
    subspace that they span.
    """
    signal, mode = embedding.coordinates[:, : embedding.rank], embedding.mode
    unexplained = embedding.unexplained
    if embedding.n < 2 * span_rank or unexplained.max() <= 1e-9 * embedding.energies.max():
        return signal[:, :0]
    tensor = unfoldable(embedding.tucker.seen_from(mode))
    worst, n = np.argpartition(-unexplained, span_rank)[:span_rank], tensor.shape[mode]
    products = tensor.gram_among(mode, embedding.seen[worst]) - signal[worst] @ signal[worst].T
    squares, vectors = np.linalg.eigh(products)
    kept = np.flatnonzero(squares > 1e-6 * abs(squares[-1]))[-FEWEST:]
    if not len(kept):
        return signal[:, :0]
    mixes = vectors[:, kept] / np.sqrt(squares[kept])
    factors = np.tile(-mixes.sum(axis=0) / n, (n, 1))
    factors[embedding.seen[worst]] += mixes
    missed = tensor.gram_times(mode, factors)[embedding.seen]
    missed -= missed.mean(axis=0) + signal @ (signal[worst].T @ mixes)
    # Without its product with itself, no slice stands out along a direction that it made.
    missed[worst] -= np.diag(products)[:, None] * mixes
    return missed


def _entries_involved(embedding: ModeEmbedding, group: np.ndarray, host: np.ndarray) -> float:
    """Count the entries in which a group is far off. A heavy tail is far in one at a time."""
    factors = group / group.sum() - host / host.sum()
    tensor = unfoldable(embedding.tucker.seen_from(embedding.mode))
    squares = tensor.combined(embedding.mode, embedding.padded(factors[:, None]))[:, 0] ** 2
    return float(squares.sum() ** 2 / max(squares @ squares, 1e-300))


def _isolated(points: Floats) -> list[tuple[Floats, float, float, Floats]]:
    """Return the centre, radius, clearance and nearest outsider of each group in a clearing."""
    n, merges = len(points), single(pdist(points))
    order, children = leaves_list(merges), merges[:, :2].astype(np.int64)
    sizes, starts = np.append(np.ones(n), merges[:, 3]).astype(int), np.zeros(2 * n - 1, int)
    spacing, found = float(np.median(merges[:, 2])), []
    for merge in range(n - 2, max(n - 2 - SAMPLED_SLICES, -1), -1):
        a, b = children[merge]
        starts[a], starts[b] = starts[n + merge], starts[n + merge] + sizes[a]
        for node in (a, b):
            members = order[starts[node] : starts[node] + sizes[node]]
            if 2 * len(members) <= n + 1 and merges[merge, 2] >= _SPACINGS * spacing:
                centre = points[members].mean(axis=0)
                distances = np.linalg.norm(points - centre, axis=1)
                # Copies have no radius, but the data resolve nothing finer than their spacing.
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

    def _searched(self, labels: Integers) -> Integers:
        """Return an even sample of the points, and those furthest from their cluster's mean."""
        distinct = self._distinct
        if distinct.n <= 2 * ENSEMBLE_POINTS:
            return np.arange(distinct.n)
        own, distances = renumber(labels), np.zeros(len(labels))
        centres = cluster_means(distinct.slices, own)
        for column, means in zip(distinct.slices.T, centres.T, strict=True):
            squares = (column - means[own]) ** 2
            distances += squares / (squares.sum() + 1e-300)
        distances = distances[distinct.originals]
        return np.union1d(
            evenly(distinct.n, ENSEMBLE_POINTS),
            np.argpartition(-distances, ENSEMBLE_POINTS)[:ENSEMBLE_POINTS],
        )

    def _is_no_accident(
        self, slices: Floats, group: np.ndarray, host: np.ndarray, ratio: float
    ) -> bool:
        """Weigh the odds against a Cauchy tail: of so many slices so close, and so far out."""
        offsets, size = slices[host], group.sum()
        offsets -= (centre := offsets.mean(axis=0))
        distance = np.linalg.norm(slices[group].mean(axis=0) - centre)
        others = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        remote = size * math.log(max(distance / max(others.max(), distance / ratio), 1))
        is_rare = host.sum() >= _HOST_SIZES * size
        needed = _LOG_ODDS + math.log1p(np.sum(others > distance / 2)) - is_rare * remote
        # At the edge of the data, the far half of a clearing is empty anyway.
        close, scatter = (size - 1) * math.log((1 + ratio) / 2), offsets.T @ offsets
        dimensions = np.trace(scatter) ** 2 / max(np.sum(scatter**2), 1e-300)
        return close >= needed or (
            is_rare
            and close * dimensions >= needed
            and close * _entries_involved(self._embedding, group, host) >= needed
        )

    def split_off(self, labels: Integers, most: int | None = None) -> Integers:
        """Give rare groups and then lone slices clusters of their own, up to `most` in all."""
        return with_lone_slices(self._embedding, self._with_groups(labels, most), most)

    def _with_groups(self, labels: Integers, most: int | None) -> Integers:
        distinct, labels = self._distinct, labels.copy()
        if distinct.n < 2:
            return labels
        slices, everywhere = distinct.slices, np.zeros(len(labels), np.int64)
        searched = slices[distinct.originals[self._searched(labels)]]
        for centre, radius, clearance, outsider in _isolated(searched):
            group = own_squares(slices, centre[None], everywhere) <= radius * clearance
            taken = np.bincount(labels[group], minlength=n_groups(labels))
            if taken.sum() < FEWEST or (2 * taken > np.bincount(labels)).any():
                continue
            if most is not None and n_groups(labels) >= most:
                break
            host = (labels == taken.argmax()) & ~group
            way = (centre - outsider) / clearance
            if clearance < _CLEARANCE * np.std((slices @ way)[host]):
                continue
            if self._is_no_accident(slices, group, host, clearance / radius):
                labels[group] = n_groups(labels)
        return renumber(labels)
