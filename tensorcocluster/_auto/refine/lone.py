"""Slices that stand alone, since a cluster's means would say nothing of them."""

import math

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.distinct import DistinctSlices
from ..._core.partition import n_groups, renumber
from ..embed import ModeEmbedding

# A far slice leaves if it moves its cluster's mean slice by this share of a member's distance.
# A marker leaves if its cluster's middle is this share of its own distance away.
_PULL = 0.5
# A far slice stays if the tail of the others' distances would reach it this often.
_SELDOM = 0.01


def _tail_reach(lengths: Floats) -> float:
    """Return how far a power law through the median and the 95th percentile seldom reaches."""
    middle, high = np.quantile(lengths, [0.5, 0.95], method="lower")
    return (
        float(high * (high / middle) ** math.log10(0.05 * len(lengths) / _SELDOM))
        if middle
        else 0.0
    )


def _pulls(embedding: ModeEmbedding, labels: Integers) -> Floats:
    """Return how far beyond the bar each slice is. Most are not far, and get 0."""
    weighing, seen = embedding.weighing, embedding.seen
    factors, is_marker = weighing.factors[seen], np.isin(seen, weighing.markers)
    pulls, lengths = np.zeros(len(labels)), np.sqrt(embedding.energies)
    lengths = lengths / np.where(is_marker, 1, factors)
    is_far = (factors < 1) & ~is_marker & (lengths > _tail_reach(lengths))
    for cluster in np.unique(labels[is_far | is_marker]):
        members = labels == cluster
        points = embedding.coordinates[members, : embedding.rank]
        squares = ((points - np.median(points, axis=0)) ** 2).sum(axis=1)
        distances = np.sqrt(squares + embedding.unexplained[members])
        # A cluster that is mostly far slices is their own.
        if 2 * is_far[members].sum() <= len(points) and len(points) > 1:
            bar = _PULL * np.median(distances) * len(points) + 1e-300
            pulls[members] = is_far[members] * lengths[members] / bar
        is_unlike = is_marker[members] & (distances > _PULL * lengths[members])
        pulls[np.flatnonzero(members)[is_unlike]] = 1 + lengths[members][is_unlike]
    return pulls


def with_lone_slices(embedding: ModeEmbedding, labels: Integers, most: int | None) -> Integers:
    """Give each a cluster, with its copies, the furthest first and up to `most` in all."""
    if (embedding.weighing.factors == 1).all():
        return labels
    pulls, labels = _pulls(embedding, labels), labels.copy()
    points = DistinctSlices(embedding.coordinates).point_of_slice
    for lone in np.argsort(-pulls, kind="stable")[: np.sum(pulls > 1)]:
        is_it = points == points[lone]
        if (labels[~is_it] == labels[lone]).any() and (most is None or n_groups(labels) < most):
            labels[is_it] = n_groups(labels)
    return renumber(labels)
