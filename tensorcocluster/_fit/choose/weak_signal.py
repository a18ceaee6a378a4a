"""The test for independent noise, on all columns: it sees what is too faint for a sample.

Rows and columns get equal variance, as there. But only the span of the coordinates is searched,
so that one look at the data serves every partition.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, Integers
from ..centres import cluster_means
from ..embed import ModeEmbedding
from .noise import MARGIN, PRIOR_ENTRIES

# With this share of the columns, or this many a slice, a sample sees nearly as much as all do.
_THIN, _AMPLE = 0.25, 100
_ROUNDS = 3


@dataclass(frozen=True)
class WeakSignal:
    """For the sample's slices. A direction stands out if its weighted mean square exceeds 1."""

    scores: Floats
    weights: Floats

    @classmethod
    def of(cls, embedding: ModeEmbedding) -> "WeakSignal | None":
        is_thin = embedding.sample.shape[1] <= min(_THIN * embedding.width, _AMPLE * embedding.n)
        # A fill repeats whatever stood out before the variances were made equal.
        if not is_thin or embedding.observed_share < 1:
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
        energies /= MARGIN * (math.sqrt(n) + math.sqrt(width) + 1) ** 2
        scores = basis @ (turns[:, energies > 1] * np.sqrt(n * energies[energies > 1]))
        return cls((scores / np.sqrt(rows))[embedding.sampled], rows[embedding.sampled, 0])

    @property
    def rank(self) -> int:
        return self.scores.shape[1]

    def is_explained_by(self, labels: Integers) -> bool:
        if not self.rank:
            return True
        left = self.scores - cluster_means(self.scores, labels, self.weights)[labels]
        return bool(np.linalg.eigvalsh((left.T * self.weights) @ left)[-1] <= len(labels))
