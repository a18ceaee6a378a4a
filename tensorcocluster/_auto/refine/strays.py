"""Single far slices: which are set aside during the fit, and which get a cluster of their own.

A stray is a far slice without company. Even when it is drawn in, it is no noise of any cluster. It
fails the tests of the noise in every mode, and it may hide smaller strays. So the fit runs on the
rest, and then places the strays.

A stray, another far slice or a marker is lone if its cluster's mean would misrepresent it. `rare`
searches for groups instead, which need not be far from the mean slice.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import nearest_centre
from ..._core.clustering.sizes import FEWEST
from ..._core.distinct import DistinctSlices
from ..._core.neighbours import nearest, neighbour_distances
from ..._core.partition import members_of, n_groups, renumber
from ..embed import ModeEmbedding
from ..far import tail_reach

# A far slice leaves its cluster if it moves the cluster's mean by more than this share of the
# members' median distance from their centre. A marker leaves if it is further from that centre than
# this share of its distance from the mean slice.
_LEAVING_SHARE = 0.5
# A far slice is company for another within this share of that one's distance from the mean slice.
_COMPANY = 0.5


def _lengths_and_far(embedding: ModeEmbedding) -> tuple[Floats, np.ndarray]:
    """Return each slice's true distance from the mean slice, and whether no tail reaches so far."""
    factors = embedding.weighing.factors[embedding.seen]
    is_marker = np.isin(embedding.seen, embedding.weighing.markers)
    lengths = np.sqrt(embedding.energies) / np.where(is_marker, 1, factors)
    return lengths, (factors < 1) & ~is_marker & (lengths > tail_reach(lengths))


def _distances_to_centre(embedding: ModeEmbedding, members: np.ndarray) -> Floats:
    points = embedding.coordinates[members, : embedding.rank]
    squares = ((points - np.median(points, axis=0)) ** 2).sum(axis=1)
    return np.sqrt(squares + embedding.unexplained[members])


def _leaving_length(embedding: ModeEmbedding, members: np.ndarray) -> float:
    """Return the length beyond which a far slice leaves the cluster with this mask of members."""
    distances = _distances_to_centre(embedding, members)
    return float(_LEAVING_SHARE * np.median(distances) * len(distances) + 1e-150)


def _leaving_scores(embedding: ModeEmbedding, labels: Integers) -> Floats:
    """Return a score for each slice, which is above 1 if it should leave its cluster.

    A slice that is neither far nor a marker scores 0.
    """
    is_marker = np.isin(embedding.seen, embedding.weighing.markers)
    lengths, is_far = _lengths_and_far(embedding)
    scores = np.zeros(len(labels))
    for cluster in np.unique(labels[is_far | is_marker]):
        members = labels == cluster
        # If most members are far slices, they already have a cluster of their own, and stay in it.
        if 2 * is_far[members].sum() <= members.sum() > 1:
            scores[members] = (is_far * lengths)[members] / _leaving_length(embedding, members)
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


class Strays(NamedTuple):
    """The strays of one mode. Each array has an entry for each of its slices."""

    hosts: Integers
    """The place among the rest of the slice itself, or for a stray of its nearest slice."""
    remoteness: Floats
    """A stray's distance from the mean slice over the median such distance, and 0 for the rest."""
    points: Integers
    """A number from 0 up that only equal strays share, and −1 for the rest."""

    @property
    def rest(self) -> Integers:
        return np.flatnonzero(self.points < 0)

    def and_then(self, further: "Strays") -> "Strays":
        """Return these strays together with the `further` ones, which were found in the rest."""
        points = further.points[self.hosts]
        points[points >= 0] += n_groups(self.points)
        is_stray = self.points >= 0
        return Strays(
            further.hosts[self.hosts],
            np.where(is_stray, self.remoteness, further.remoteness[self.hosts]),
            np.where(is_stray, self.points, points),
        )

    def lone(self, embedding: ModeEmbedding, labels: Integers) -> list[Integers]:
        """Return the sets of equal strays that would move their host's cluster, the worst first.

        `embedding` and `labels` are those of the rest.
        """
        strays = np.flatnonzero(self.points >= 0)
        lengths = self.remoteness[strays] * math.sqrt(np.median(embedding.energies) + 1e-200)
        clusters = labels[np.searchsorted(embedding.seen, self.hosts[strays])]
        limits = {k: _leaving_length(embedding, labels == k) for k in np.unique(clusters)}
        scores = lengths / [limits[k] for k in clusters]
        sets = sorted(members_of(self.points[strays]), key=lambda each: -scores[each[0]])
        return [strays[each] for each in sets if scores[each[0]] > 1]


def find_strays(embedding: ModeEmbedding) -> Strays | None:
    """Return a mode's strays, if it has any. Far slices in a group may be a cluster, and stay."""
    if embedding.is_thin or (embedding.weighing.factors == 1).all():
        return None
    lengths, is_stray = _lengths_and_far(embedding)
    seen, weighing, coordinates = embedding.seen, embedding.weighing, embedding.coordinates
    is_stray &= weighing.influence[seen] < 1  # far slices that vary together keep theirs
    if len(far := np.flatnonzero(is_stray)) >= FEWEST:
        places = coordinates[far] / weighing.factors[seen[far], None]
        places /= (unit := np.median(lengths[far]))
        apart = neighbour_distances(places, nearest(places, FEWEST - 1))[:, -1]
        is_stray[far] = apart > _COMPANY * lengths[far] / unit
    if not is_stray.any() or not (usual := np.median(lengths)):
        return None
    n, strays = len(weighing.factors), seen[is_stray]
    points: Integers = np.full(n, -1)
    remoteness = np.zeros(n)
    points[strays] = renumber(DistinctSlices(coordinates).point_of_slice[is_stray])
    remoteness[strays] = lengths[is_stray] / usual
    hosts = np.cumsum(points < 0) - 1
    near = nearest_centre(coordinates[is_stray], coordinates[~is_stray])
    hosts[strays] = hosts[seen[~is_stray][near]]
    return Strays(hosts, remoteness, points)
