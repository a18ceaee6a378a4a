"""Undo clusters that only their missing entries tell apart.

Slices that lack the entries in which two clusters differ are filled halfway between the two, and
gather there.
"""

import numpy as np

from ..._core.arrays import Integers, cluster_sums
from ..._core.clustering.sizes import DEVIATIONS
from ..._core.partition import n_groups, renumber
from ..embed import ModeEmbedding

# A cluster lacks a column if it has observed this much less of it than the other has.
_LACKING = 0.6


def without_patterns(embedding: ModeEmbedding, labels: Integers) -> Integers:
    """Merge each cluster that lacks some columns into one that it is like in all the rest."""
    if embedding.observed_share == 1 or not labels.any():
        return labels
    present, own = np.unique(labels[embedding.sampled], return_inverse=True)
    observed, rows = ~np.isnan(embedding.sample), np.nan_to_num(embedding.sample)
    counts = cluster_sums(observed * 1.0, own, 0)
    shares, counts = counts / np.bincount(own)[:, None], np.maximum(counts, 1)
    means = cluster_sums(rows, own, 0) / counts
    variances = ((rows - means[own]) ** 2 * observed).sum(axis=0)
    variances /= np.maximum(observed.sum(axis=0) - (shares > 0).sum(axis=0), 1)
    targets, fullness = np.arange(n_groups(labels)), shares.sum(axis=1)
    for cluster in np.argsort(-fullness, kind="stable"):
        is_shared = np.minimum(shares, shares[cluster]) >= (1 - _LACKING) / 2
        chance = variances * (1 / counts + 1 / counts[cluster])
        excess = (((means - means[cluster]) ** 2 - chance) * is_shared).sum(axis=1)
        excess -= 3 * np.sqrt(2 * (chance**2 * is_shared).sum(axis=1))
        typical = is_shared @ variances / np.maximum(is_shared.sum(axis=1), 1)
        is_like = (shares - shares[cluster] > _LACKING).any(axis=1) & (fullness > fullness[cluster])
        is_like &= is_shared.any(axis=1) & (excess <= (DEVIATIONS / 2) ** 2 * typical)
        if is_like.any():
            targets[present[cluster]] = targets[present[is_like][excess[is_like].argmin()]]
    return renumber(targets[labels])
