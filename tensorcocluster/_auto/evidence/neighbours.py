"""Which other clusters a cluster is tested against."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ..._core.arrays import Floats, Integers
from .slices import Sides, Slices

# A test looks at only this many clusters around its own, so that its cost does not grow with all.
_NEIGHBOURS = 64


def neighbourhoods(means: Floats) -> Integers:
    """Return a sorted row for each cluster: itself, and those whose means are nearest."""
    if len(means) <= _NEIGHBOURS:
        return np.tile(np.arange(len(means)), (len(means), 1))
    near = KDTree(means).query(means, _NEIGHBOURS)[1]
    clusters = np.arange(len(means))
    # Where many means are equal, the search may return the others and not the cluster itself.
    is_left_out = (near != clusters[:, None]).all(axis=1)
    near[is_left_out, -1] = clusters[is_left_out]
    return np.sort(near, axis=1)


def nearest_clusters(slices: Slices, members: Sequence[Integers], near: Integers) -> list[int]:
    """Return, for each cluster, the one in its row of `near` that is fewest deviations away.

    That is the distance between two means over the sum of the two clusters' standard deviations
    along the line between them, once the gaps between discrete values are filled.
    """
    means, nearest = slices.means, []
    residuals = (slices.points[rows] - mean for rows, mean in zip(members, means, strict=True))
    covariances = np.array([each.T @ each / len(each) for each in residuals])
    for cluster, others in enumerate(near):
        offsets = means[others] - means[cluster]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        variances = [
            np.einsum("ij,ij->i", offsets @ covariances[cluster], offsets),
            np.einsum("ij,ijk,ik->i", offsets, covariances[others], offsets),
        ]
        steps = np.abs(slices.moves @ offsets.T).max(axis=0, initial=0)
        # The offsets are no unit vectors, so the deviations have one more factor of their length.
        deviations = np.sqrt(np.maximum(variances, 0) + steps**2 / 4).sum(axis=0) + 2e-6 * squares
        apart = np.where(others == cluster, np.inf, squares / (deviations + 1e-300))
        nearest.append(int(others[apart.argmin()]))
    return nearest


def growing_sides(means: Floats, cluster: int, nearest: int) -> list[Sides]:
    """Set a cluster against its nearest, and then against 2, 4, 8, … clusters around that one.

    The nearest may be only a piece of a larger group, such as its sparse flank. The valley then
    shows against the whole group, and not against the piece. Clusters that are closer to `cluster`
    than to its nearest lie on another side of it, and are never added.
    """
    from_cluster = np.linalg.norm(means - means[cluster], axis=1)
    from_nearest = np.linalg.norm(means - means[nearest], axis=1)
    beyond = [
        other
        for other in np.argsort(from_nearest, kind="stable").tolist()
        if other != nearest and from_nearest[other] < from_cluster[other]
    ]
    others = (nearest, *beyond)
    doublings = math.ceil(math.log2(len(others)))
    return [Sides(cluster, others[: 2**power]) for power in range(doublings + 1)]
