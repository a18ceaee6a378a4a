"""The slices that a test for a valley looks at, and the clusters on its two sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers


class Sides(NamedTuple):
    """A valley is sought between `cluster` and the union of `others`."""

    cluster: int
    others: tuple[int, ...]

    def masks(self, labels: Integers) -> tuple[np.ndarray, np.ndarray]:
        """Mark the slices of the cluster, and those of the others."""
        return labels == self.cluster, np.isin(labels, self.others)


class Slices(NamedTuple):
    """A mode's slices in principal coordinates, in random order."""

    points: Floats
    labels: Integers
    means: Floats
    """One row a cluster."""
    moves: Floats
    """One row for each way in which a slice moves when a discrete entry takes its next value."""

    def of_clusters(self, clusters: Integers, members: Sequence[Integers]) -> "Slices":
        """Keep the slices of some sorted `clusters`, which are numbered anew from 0."""
        if len(clusters) == len(members):
            return self
        kept = np.sort(np.concatenate([members[cluster] for cluster in clusters]))
        labels = np.searchsorted(clusters, self.labels[kept])
        return Slices(self.points[kept], labels, self.means[clusters], self.moves)

    def sample(self, count: int) -> "Slices":
        """Keep the first `count` slices. Their order is random, so the density keeps its shape."""
        return self._replace(points=self.points[:count], labels=self.labels[:count])
