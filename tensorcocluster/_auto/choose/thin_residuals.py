"""The test for independent noise in a thin tensor, of which a sample would hold hardly an entry."""

import numpy as np

from ..._core.arrays import Integers
from ..._core.clustering.centres import cluster_means
from ..._core.low_rank import NOISE_MARGIN, noise_edge
from ..embed import ModeEmbedding

# The variance of a slice with few entries is drawn towards the usual one by this share.
_PRIOR_SHARE = 0.2


class ThinResiduals:
    """It looks only along the coordinates, with each slice weighed by its precision."""

    def __init__(self, embedding: ModeEmbedding) -> None:
        n, variances = embedding.n, embedding.unexplained / embedding.width
        weights = (1 + _PRIOR_SHARE) / (variances + _PRIOR_SHARE * np.median(variances) + 1e-200)
        centred = embedding.coordinates - weights @ embedding.coordinates / weights.sum()
        energies, turns = np.linalg.eigh((centred.T * weights) @ centred)
        edge = NOISE_MARGIN * noise_edge(n, embedding.width)
        energies[::-1][embedding.tucker.ranks[embedding.mode] - 1 :] = 0  # the spare directions
        self._scores = (centred @ turns[:, energies > edge])[embedding.sampled]
        self._weights = weights[embedding.sampled]
        self._edge = edge * len(embedding.sampled) / n

    def are_independent(self, labels: Integers) -> bool:
        """Say whether no direction stands out from what the sampled slices' means leave."""
        if not self._scores.size:
            return True
        left = self._scores - cluster_means(self._scores, labels, self._weights)[labels]
        return bool(np.linalg.eigvalsh((left.T * self._weights) @ left)[-1] <= self._edge)
