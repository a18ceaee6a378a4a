"""Merge clusters that differ only in which of their entries are missing.

If slices lack the entries in which two clusters differ, filling their gaps puts them halfway
between the two, where they can form a spurious third cluster.
"""

import numpy as np

from ..._core.arrays import Integers
from ..._core.clustering.sizes import DEVIATIONS
from ..._core.partition import n_groups, renumber
from ..._core.sparse_product import cluster_sums
from ..embed import ModeEmbedding

# A cluster lacks a column if the share of it that it has observed is this much below another's.
_LACKING = 0.6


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
