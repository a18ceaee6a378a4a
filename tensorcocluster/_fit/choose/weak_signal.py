"""The test for independent noise, on all columns: it sees what is too faint for a sample.

Rows and columns get equal variance, as there. But only the span of the coordinates is searched,
so that one look at the data serves every partition.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, Integers
from ..._low_rank import NOISE_MARGIN, noise_edge
from ..centres import cluster_means
from ..embed import ModeEmbedding
from ..noise import PRIOR_ENTRIES

# With this share of the columns, or this many a slice, a sample sees nearly as much as all do.
_FEW, _AMPLE = 0.25, 100
_ROUNDS = 3
# The variance of a slice with few entries is drawn towards the usual one by this share.
_PRIOR_SHARE = 0.2


@dataclass(frozen=True)
class WeakSignal:
    """For the sample's slices. A direction stands out if its weighted mean square exceeds 1."""

    scores: Floats
    weights: Floats

    @classmethod
    def of(cls, embedding: ModeEmbedding) -> "WeakSignal | None":
        if embedding.tucker.tensor.is_thin:
            return cls._of_projections(embedding)
        is_narrow = embedding.sample.shape[1] <= min(_FEW * embedding.width, _AMPLE * embedding.n)
        # A fill repeats whatever stood out before the variances were made equal.
        if not is_narrow or embedding.observed_share < 1:
            return None
        mode, n, tensor = embedding.mode, embedding.n, embedding.tucker.seen_from(embedding.mode)
        rows = np.ones((n, 1))
        tensor = tensor.residual(mode, rows, tensor.combined(mode, rows / n))
        squares = tensor.squared()
        for _ in range(_ROUNDS):
            variances = squares.combined(mode, rows) / n
            varies = variances > 1e-9 * variances.max()
            columns, width = varies / np.where(varies, variances, 1), int(varies.sum())
            rows = (width + PRIOR_ENTRIES) / (squares.times(mode, columns) + PRIOR_ENTRIES)
        del squares
        basis = np.linalg.qr(np.sqrt(rows) * embedding.coordinates)[0]
        image = np.sqrt(columns) * tensor.combined(mode, np.sqrt(rows) * basis)
        energies, turns = np.linalg.eigh(image.T @ image)
        energies /= NOISE_MARGIN * noise_edge(n, width)
        scores = basis @ (turns[:, energies > 1] * np.sqrt(n * energies[energies > 1]))
        return cls((scores / np.sqrt(rows))[embedding.sampled], rows[embedding.sampled, 0])

    @classmethod
    def _of_projections(cls, embedding: ModeEmbedding) -> "WeakSignal":
        n, variances = embedding.n, embedding.unexplained / embedding.width
        weights = (1 + _PRIOR_SHARE) / (variances + _PRIOR_SHARE * np.median(variances) + 1e-200)
        centred = embedding.coordinates - weights @ embedding.coordinates / weights.sum()
        energies, turns = np.linalg.eigh((centred.T * weights) @ centred)
        edge = NOISE_MARGIN * noise_edge(n, embedding.width)
        energies[::-1][embedding.tucker.ranks[embedding.mode] - 1 :] = 0  # the spare directions
        scores = centred @ turns[:, energies > edge] * math.sqrt(n / edge)
        return cls(scores[embedding.sampled], weights[embedding.sampled])

    @property
    def rank(self) -> int:
        return self.scores.shape[1]

    def is_explained_by(self, labels: Integers) -> bool:
        if not self.rank:
            return True
        left = self.scores - cluster_means(self.scores, labels, self.weights)[labels]
        return bool(np.linalg.eigvalsh((left.T * self.weights) @ left)[-1] <= len(labels))
