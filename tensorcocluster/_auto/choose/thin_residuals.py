"""The test for independent noise in a thin tensor, where a sample would hold hardly any entry."""

import numpy as np

from ..._core.arrays import Integers
from ..._core.clustering.centres import cluster_means
from ..._core.low_rank import NOISE_MARGIN, noise_edge
from ..embed import ModeEmbedding

# This share of the median variance is added to each slice's, which few entries measure badly.
_PRIOR_SHARE = 0.2


class ThinResiduals:
    """The counterpart of `Residuals` for a thin tensor, which uses only the slices' coordinates.

    Each slice is weighted by the inverse of its noise variance.
    """

    def __init__(self, embedding: ModeEmbedding) -> None:
        n = embedding.n
        variances = embedding.unexplained / embedding.width
        weights = (1 + _PRIOR_SHARE) / (variances + _PRIOR_SHARE * np.median(variances) + 1e-200)
        centred = embedding.coordinates - weights @ embedding.coordinates / weights.sum()
        energies, axes = np.linalg.eigh((centred.T * weights) @ centred)
        edge = NOISE_MARGIN * noise_edge(n, embedding.width)
        # Ignore the directions beyond the Tucker rank, which also counts the mode's profile.
        energies[::-1][embedding.tucker.ranks[embedding.mode] - 1 :] = 0
        self._scores = (centred @ axes[:, energies > edge])[embedding.sampled]
        self._weights = weights[embedding.sampled]
        self._edge = edge * len(embedding.sampled) / n

    def are_independent(self, labels: Integers) -> bool:
        """Return whether the sampled slices' residuals have no direction above the noise edge."""
        if not self._scores.size:
            return True
        residuals = self._scores - cluster_means(self._scores, labels, self._weights)[labels]
        return bool(np.linalg.eigvalsh((residuals.T * self._weights) @ residuals)[-1] <= self._edge)
