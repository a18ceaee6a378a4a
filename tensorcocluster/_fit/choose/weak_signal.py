"""The test for independent noise, on all columns: it sees what is too faint for an excerpt.

Rows and columns get equal variance, as there. But only the span of the coordinates is searched,
so that one look at the data serves every partition.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, Integers
from ..centres import cluster_means
from ..embed.embedding import Profile
from .noise import MARGIN, PRIOR_ENTRIES

# With this share of the columns, or this many a slice, an excerpt sees nearly as much as all do.
_THIN, _AMPLE = 0.25, 100
_ROUNDS = 3


@dataclass(frozen=True)
class FaintSignal:
    """For the excerpt's slices. A direction stands out if its weighted mean square exceeds 1."""

    scores: Floats
    weights: Floats

    @classmethod
    def of(cls, profile: Profile) -> "FaintSignal | None":
        is_thin = profile.excerpt.shape[1] <= min(_THIN * profile.width, _AMPLE * profile.n)
        # A fill repeats whatever stood out before the variances were made equal.
        if not is_thin or profile.observed_share < 1:
            return None
        mode, n, tensor = profile.mode, profile.n, profile.tucker.seen_from(profile.mode)
        rows = np.ones((n, 1))
        tensor = tensor.residual(mode, rows, tensor.combined(mode, rows / n))
        squares = tensor.squared()
        for _ in range(_ROUNDS):
            variances = squares.combined(mode, rows) / n
            varies = variances > 1e-9 * variances.max()
            columns, width = varies / np.where(varies, variances, 1), int(varies.sum())
            rows = (width + PRIOR_ENTRIES) / (squares.times(mode, columns) + PRIOR_ENTRIES)
        del squares
        basis = np.linalg.qr(np.sqrt(rows) * profile.coordinates)[0]
        image = np.sqrt(columns) * tensor.combined(mode, np.sqrt(rows) * basis)
        energies, turns = np.linalg.eigh(image.T @ image)
        energies /= MARGIN * (math.sqrt(n) + math.sqrt(width) + 1) ** 2
        scores = basis @ (turns[:, energies > 1] * np.sqrt(n * energies[energies > 1]))
        return cls((scores / np.sqrt(rows))[profile.excerpted], rows[profile.excerpted, 0])

    @property
    def rank(self) -> int:
        return self.scores.shape[1]

    def is_explained_by(self, labels: Integers) -> bool:
        if not self.rank:
            return True
        left = self.scores - cluster_means(self.scores, labels, self.weights)[labels]
        return bool(np.linalg.eigvalsh((left.T * self.weights) @ left)[-1] <= len(labels))
