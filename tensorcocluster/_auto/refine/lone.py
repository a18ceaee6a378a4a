"""Give a cluster of its own to each single slice that its cluster's mean would misrepresent.

The candidates are the far slices and the markers that were rescaled before the embedding. `rare.py`
searches for groups instead, which need not be far from the mean slice.
"""

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.distinct import DistinctSlices
from ..._core.partition import n_groups, renumber
from ..embed import ModeEmbedding
from ..far import tail_reach

# A far slice leaves its cluster if it moves the cluster's mean by more than this share of the
# members' median distance from their centre. A marker leaves if it is further from that centre than
# this share of its distance from the mean slice.
_LEAVING_SHARE = 0.5


def lengths_and_far(embedding: ModeEmbedding) -> tuple[Floats, np.ndarray]:
    """Return each slice's true distance from the mean slice, and whether no tail reaches so far."""
    factors = embedding.weighing.factors[embedding.seen]
    is_marker = np.isin(embedding.seen, embedding.weighing.markers)
    lengths = np.sqrt(embedding.energies) / np.where(is_marker, 1, factors)
    return lengths, (factors < 1) & ~is_marker & (lengths > tail_reach(lengths))


def _distances_to_centre(embedding: ModeEmbedding, members: np.ndarray) -> Floats:
    points = embedding.coordinates[members, : embedding.rank]
    squares = ((points - np.median(points, axis=0)) ** 2).sum(axis=1)
    return np.sqrt(squares + embedding.unexplained[members])


def leaving_length(embedding: ModeEmbedding, members: np.ndarray) -> float:
    """Return the length beyond which a far slice leaves the cluster with this mask of members."""
    distances = _distances_to_centre(embedding, members)
    return float(_LEAVING_SHARE * np.median(distances) * len(distances) + 1e-150)


def _leaving_scores(embedding: ModeEmbedding, labels: Integers) -> Floats:
    """Return a score for each slice, which is above 1 if it should leave its cluster.

    A slice that is neither far nor a marker scores 0.
    """
    is_marker = np.isin(embedding.seen, embedding.weighing.markers)
    lengths, is_far = lengths_and_far(embedding)
    scores = np.zeros(len(labels))
    for cluster in np.unique(labels[is_far | is_marker]):
        members = labels == cluster
        # If most members are far slices, they already have a cluster of their own, and stay in it.
        if 2 * is_far[members].sum() <= members.sum() > 1:
            scores[members] = (is_far * lengths)[members] / leaving_length(embedding, members)
        distances = _distances_to_centre(embedding, members)
        is_unlike = is_marker[members] & (distances > _LEAVING_SHARE * lengths[members])
        scores[np.flatnonzero(members)[is_unlike]] = 1 + lengths[members][is_unlike]
    return scores


def with_lone_slices(embedding: ModeEmbedding, labels: Integers, most: int | None) -> Integers:
    """Return the labels with a new cluster for each lone slice and its copies.

    The highest scores go first, until there are `most` clusters in all. None sets no limit.
    """
    if (embedding.weighing.factors == 1).all():
        return labels
    scores = _leaving_scores(embedding, labels)
    labels = labels.copy()
    point_of_slice = DistinctSlices(embedding.coordinates).point_of_slice
    for lone in np.argsort(-scores, kind="stable")[: np.sum(scores > 1)]:
        is_copy = point_of_slice == point_of_slice[lone]
        if (labels[~is_copy] == labels[lone]).any() and (most is None or n_groups(labels) < most):
            labels[is_copy] = n_groups(labels)
    return renumber(labels)
