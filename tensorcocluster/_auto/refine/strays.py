"""Strays: far slices without company, which are set aside while the others are clustered.

Even when it is drawn in, a stray is no noise of any cluster. It fails the tests of the noise in
every mode, and it may hide smaller strays. So the fit runs on the rest, and then places the strays.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import nearest_centre
from ..._core.clustering.sizes import FEWEST
from ..._core.distinct import DistinctSlices
from ..._core.neighbours import nearest, neighbour_distances
from ..._core.partition import members_of, n_groups, renumber
from ..embed import ModeEmbedding
from .lone import leaving_length, lengths_and_far

# A far slice is company for another within this share of that one's distance from the mean slice.
_COMPANY = 0.5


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
        limits = {k: leaving_length(embedding, labels == k) for k in np.unique(clusters)}
        scores = lengths / [limits[k] for k in clusters]
        sets = sorted(members_of(self.points[strays]), key=lambda each: -scores[each[0]])
        return [strays[each] for each in sets if scores[each[0]] > 1]


def with_own_clusters(labels: Integers, sets: Sequence[Integers]) -> Integers:
    labels, count = labels.copy(), n_groups(labels)
    for place, members in enumerate(sets):
        labels[members] = count + place
    return renumber(labels)


def find_strays(embedding: ModeEmbedding) -> Strays | None:
    """Return a mode's strays, if it has any. Far slices in a group may be a cluster, and stay."""
    if embedding.is_thin or (embedding.weighing.factors == 1).all():
        return None
    lengths, is_stray = lengths_and_far(embedding)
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
