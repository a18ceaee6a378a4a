"""Correct the clusters that filling the gaps has spoilt.

If a slice lacks the entries in which two clusters differ, filling its gaps puts it halfway between
them. Such slices can make the two look like one, or form a spurious third cluster.
"""

from operator import itemgetter

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import lloyd, weighted_sums
from ..._core.clustering.noise import Residuals
from ..._core.clustering.sizes import DEVIATIONS, FEWEST_MEASURED
from ..._core.low_rank import noise_edge, principal
from ..._core.partition import n_groups, renumber
from ..._core.sparse_product import cluster_sums
from ..embed import ModeEmbedding

# This step runs only if the slice at the 90th percentile of completeness has at least this share of
# all entries, and the slice at the 10th has less than this share of what that one has.
_UNEVEN = 0.7
# A cluster lacks a column if the share of it that it has observed is this much below another's.
_LACKING = 0.6


class _ObservedKMeans:
    """k-means on the observed entries of some rows (Chi, Chi and Baraniuk, 2016)."""

    def __init__(self, rows: Floats) -> None:
        self.seen = 1.0 - np.isnan(rows)
        self.values = np.nan_to_num(rows)

    def means(self, labels: Integers) -> Floats:
        """Return the clusters' means. Where a cluster observed nothing, use the column's mean."""
        ones = np.ones(len(labels))
        sums, counts = (weighted_sums(each, labels, ones) for each in (self.values, self.seen))
        overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        return np.where(counts > 0, sums / np.maximum(counts, 1), overall)

    def reassigned(self, labels: Integers) -> Integers:
        def nearest(labels: Integers) -> Integers:
            means = self.means(labels).T
            return np.argmin(self.seen @ means**2 - 2 * self.values @ means, axis=1)

        return lloyd(labels, nearest)

    def residuals(self, labels: Integers) -> Floats:
        return self.values - self.seen * self.means(labels)[labels]

    def split(self, labels: Integers, cluster: int, steps: Floats) -> tuple[float, Integers]:
        """Split a cluster in two by 2-means, started from its first principal component.

        Return the gain and the new labels. The gain is the fall in the sum of squares divided by
        the edge of the noise, so a gain above 1 is more than chance. It is 0 if the cluster or a
        half is too small, or if the halves overlap once the columns' `steps` are filled.
        """
        members = np.flatnonzero(labels == cluster)
        residuals = self.residuals(labels)
        if len(members) < FEWEST_MEASURED:
            return 0.0, labels
        part = _ObservedKMeans(np.where(self.seen[members], residuals[members], np.nan))
        sides: Integers = 1 * (principal(part.values, 1)[0][:, 0] > 0)
        if not 0 < sides.sum() < len(members):
            return 0.0, labels
        sides = part.reassigned(sides)
        direction = np.subtract(*part.means(sides))
        remaining = part.residuals(sides)
        seen_squares = part.seen @ direction**2
        # Measure the overlap on the slices that observed most of the difference between the halves.
        # `offsets` are their distances from their half's mean, as shares of that difference.
        is_informative = seen_squares >= np.median(seen_squares)
        offsets = (remaining @ direction)[is_informative] / np.maximum(
            seen_squares[is_informative], 1e-300
        )
        step = np.abs(steps * direction).max() / (direction @ direction + 1e-300)
        overlaps = DEVIATIONS**2 * (np.mean(offsets**2) + step**2 / 4) > 1
        if overlaps or np.bincount(sides).min() < FEWEST_MEASURED / 2:
            return 0.0, labels
        variance = np.sum(remaining**2) / max(part.seen.sum() - 2 * part.seen.any(axis=0).sum(), 1)
        # Every column that both halves observed adds to the gain, though no one slice has them all.
        is_shared = part.seen[sides == 0].any(axis=0) & part.seen[sides == 1].any(axis=0)
        edge = variance * noise_edge(part.seen.sum(axis=0).max(), is_shared.sum())
        labels = labels.copy()
        labels[members[sides == 1]] = n_groups(labels)
        return float(np.sum(part.values**2 - remaining**2) / (edge + 1e-300)), labels


def _labels_of_all_slices(embedding: ModeEmbedding, sample_labels: Integers) -> Integers:
    """Return a label for every seen slice, given the labels of the sampled ones.

    Each slice joins the cluster whose mean is nearest over all of the slice's observed entries.
    """
    tensor, mode = embedding.gappy, embedding.mode
    assert tensor is not None
    members = np.zeros((tensor.shape[mode], n_groups(sample_labels)))
    members[embedding.seen[embedding.sampled], sample_labels] = 1
    centred, observed = tensor.centred_along(mode), tensor.observed()
    means = centred.combined(mode, members) / np.maximum(observed.combined(mode, members), 1)
    distances = observed.times(mode, means**2) - 2 * centred.times(mode, means)
    return renumber(distances.argmin(axis=1)[embedding.seen])


def by_observed_entries(embedding: ModeEmbedding, labels: Integers) -> Integers:
    """Return the labels after k-means on the observed entries, and any splits that it supports.

    The new labels are used only if they have at least two clusters and no fewer than before, and
    leave residuals that look like independent noise. Otherwise `labels` is returned.
    """
    counts = (~np.isnan(embedding.sample)).sum(axis=1)
    few, many = np.quantile(counts, [0.1, 0.9])
    if few >= _UNEVEN * many or many < _UNEVEN * embedding.sample.shape[1]:
        return labels
    k_means, steps = _ObservedKMeans(embedding.sample), embedding.steps.max(axis=0)
    found = k_means.reassigned(renumber(labels[embedding.sampled]))
    while n_groups(found) < 2 * FEWEST_MEASURED:
        splits = (k_means.split(found, each, steps) for each in range(n_groups(found)))
        gain, finer = max(splits, key=itemgetter(0))
        if gain <= 1:
            break
        found = k_means.reassigned(finer)
    has_enough_clusters = n_groups(found) >= max(n_groups(labels), 2)
    if has_enough_clusters and Residuals(embedding.sample).are_independent(found):
        return _labels_of_all_slices(embedding, found)
    return labels


def merge_gap_clusters(embedding: ModeEmbedding, labels: Integers) -> Integers:
    """Return the labels with each spurious cluster merged into a more complete one.

    A cluster is spurious if it lacks some columns that a more complete cluster has, and the two
    have about the same means in the columns that both have observed.
    """
    if embedding.observed_share == 1 or not labels.any():
        return labels
    present, sample_labels = np.unique(labels[embedding.sampled], return_inverse=True)
    observed = ~np.isnan(embedding.sample)
    rows = np.nan_to_num(embedding.sample)
    counts = cluster_sums(observed * 1.0, sample_labels, 0)
    shares = counts / np.bincount(sample_labels)[:, None]
    counts = np.maximum(counts, 1)
    means = cluster_sums(rows, sample_labels, 0) / counts
    variances = ((rows - means[sample_labels]) ** 2 * observed).sum(axis=0)
    variances /= np.maximum(observed.sum(axis=0) - (shares > 0).sum(axis=0), 1)
    targets = np.arange(n_groups(labels))
    completeness = shares.sum(axis=1)
    for cluster in np.argsort(-completeness, kind="stable"):
        is_shared = np.minimum(shares, shares[cluster]) >= (1 - _LACKING) / 2
        chance_squares = variances * (1 / counts + 1 / counts[cluster])
        # The squared distance from each other cluster's mean, less what noise alone would give, and
        # less three standard deviations of that.
        excess = (((means - means[cluster]) ** 2 - chance_squares) * is_shared).sum(axis=1)
        excess -= 3 * np.sqrt(2 * (chance_squares**2 * is_shared).sum(axis=1))
        typical_variance = is_shared @ variances / np.maximum(is_shared.sum(axis=1), 1)
        is_candidate = (shares - shares[cluster] > _LACKING).any(axis=1) & (
            completeness > completeness[cluster]
        )
        is_candidate &= is_shared.any(axis=1) & (excess <= (DEVIATIONS / 2) ** 2 * typical_variance)
        if is_candidate.any():
            targets[present[cluster]] = targets[
                present[is_candidate][excess[is_candidate].argmin()]
            ]
    return renumber(targets[labels])
