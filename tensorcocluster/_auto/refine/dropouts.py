"""Clusters judged by the observed entries alone, where some slices have far fewer than others.

A slice that lacks the entries in which two clusters differ is filled halfway between them, and
enough such slices hide the gap.
"""

from operator import itemgetter

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import lloyd, weighted_sums
from ..._core.clustering.noise import Residuals
from ..._core.clustering.sizes import DEVIATIONS, FEWEST_MEASURED
from ..._core.low_rank import noise_edge, principal
from ..._core.partition import n_groups, renumber
from ..embed import ModeEmbedding

# The best tenth of the slices must have this share of all entries, and the worst less of theirs.
_UNEVEN = 0.7


class _Observed:
    """k-means on the observed entries of the sample (Chi, Chi and Baraniuk, 2016)."""

    def __init__(self, rows: Floats) -> None:
        self.seen, self.values = 1.0 - np.isnan(rows), np.nan_to_num(rows)

    def means(self, labels: Integers) -> Floats:
        """Where a cluster has observed nothing it takes the mean of all."""
        ones = np.ones(len(labels))
        sums, counts = (weighted_sums(each, labels, ones) for each in (self.values, self.seen))
        overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        return np.where(counts > 0, sums / np.maximum(counts, 1), overall)

    def settled(self, labels: Integers) -> Integers:
        def nearest(labels: Integers) -> Integers:
            means = self.means(labels).T
            return np.argmin(self.seen @ means**2 - 2 * self.values @ means, axis=1)

        return lloyd(labels, nearest)

    def residuals(self, labels: Integers) -> Floats:
        return self.values - self.seen * self.means(labels)[labels]

    def split(self, labels: Integers, cluster: int) -> tuple[float, Integers]:
        """Halve a cluster across its main direction. Return the gain, over the noise's edge."""
        members, residuals = np.flatnonzero(labels == cluster), self.residuals(labels)
        if len(members) < FEWEST_MEASURED:
            return 0.0, labels
        part = _Observed(np.where(self.seen[members], residuals[members], np.nan))
        sides: Integers = 1 * (principal(part.values, 1)[0][:, 0] > 0)
        if not 0 < sides.sum() < len(members):
            return 0.0, labels
        sides = part.settled(sides)
        way, left = np.subtract(*part.means(sides)), part.residuals(sides)
        squares = part.seen @ way**2
        # The halves must not overlap in the slices that have most entries.
        is_best = squares >= np.median(squares)
        places = (left @ way)[is_best] / np.maximum(squares[is_best], 1e-300)
        if np.bincount(sides).min() < FEWEST_MEASURED / 2 or DEVIATIONS**2 * np.mean(places**2) > 1:
            return 0.0, labels
        variance = np.sum(left**2) / max(part.seen.sum() - 2 * part.seen.any(axis=0).sum(), 1)
        edge = variance * noise_edge(*(part.seen.sum(axis).max() for axis in (0, 1)))
        labels = labels.copy()
        labels[members[sides == 1]] = n_groups(labels)
        return float(np.sum(part.values**2 - left**2) / (edge + 1e-300)), labels


def _placed(embedding: ModeEmbedding, sampled: Integers) -> Integers:
    """Give every slice the nearest mean of the sampled ones, by all its observed entries."""
    tensor, mode = embedding.gappy, embedding.mode
    assert tensor is not None
    members = np.zeros((tensor.shape[mode], n_groups(sampled)))
    members[embedding.seen[embedding.sampled], sampled] = 1
    ones, observed = np.ones((len(members), 1)), tensor.observed()
    centred = tensor.residual(mode, ones, tensor.mean_slice(mode, ones[:, 0]))
    means = centred.combined(mode, members) / np.maximum(observed.combined(mode, members), 1)
    distances = observed.times(mode, means**2) - 2 * centred.times(mode, means)
    return renumber(distances.argmin(axis=1)[embedding.seen])


def by_observed_entries(embedding: ModeEmbedding, labels: Integers) -> Integers:
    """Move slices and split clusters, if that leaves independent noise."""
    counts = (~np.isnan(embedding.sample)).sum(axis=1)
    few, many = np.quantile(counts, [0.1, 0.9])
    if few >= _UNEVEN * many or many < _UNEVEN * embedding.sample.shape[1]:
        return labels
    data = _Observed(embedding.sample)
    found = data.settled(renumber(labels[embedding.sampled]))
    while n_groups(found) < 2 * FEWEST_MEASURED:
        splits = (data.split(found, cluster) for cluster in range(n_groups(found)))
        gain, finer = max(splits, key=itemgetter(0))
        if gain <= 1:
            break
        found = data.settled(finer)
    is_whole = n_groups(found) >= max(n_groups(labels), 2)
    if is_whole and Residuals(embedding.sample).are_independent(found):
        return _placed(embedding, found)
    return labels
