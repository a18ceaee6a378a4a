"""The points that a tree is grown on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Integers, evenly
from ...distinct import DistinctSlices
from ...graph import Graph
from ...neighbours import nearest, neighbour_distances
from ...partition import first_members, renumber
from ..centres import nearest_centre
from .tree import NEIGHBOURS

# The most points of a tree. That allows 200 clusters of 15, and takes a fraction of a second.
MOST_POINTS = 3000
# The same for an ensemble, which grows several trees and so uses fewer points.
ENSEMBLE_POINTS = 1000
# Two points are nearly equal if their distance is below this share of the usual distance from a
# point to the furthest of its neighbours.
_NEAR = 0.05


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The points of a tree: a mode's distinct slices, or an even sample of a few thousand.

    Their order depends only on the data, and not on the order in which the slices came.
    """

    slices: Floats
    """Every slice's coordinates, within ±1."""
    scale: float
    """The factor that takes `slices` back to the units of the coordinates."""
    originals: Integers
    masses: Floats
    """For each point, how many slices it stands for. Only sampled ones count, if it is a sample."""
    copies: Integers | None
    """For each slice, the point that stands for it. None if the points are only a sample."""

    @classmethod
    def of(cls, coordinates: Floats, most: int = MOST_POINTS) -> "Landmarks":
        """Return all distinct slices, or if they exceed `most`, those of an even sample."""
        distinct = DistinctSlices(coordinates)
        slices, point_of_slice = distinct.slices, distinct.point_of_slice
        if distinct.n <= most:
            masses = np.bincount(point_of_slice)
            return cls(
                slices, distinct.scale, distinct.originals, masses * 1.0, copies=point_of_slice
            )
        sampled = distinct.order[evenly(len(slices), most)]
        chosen, masses = np.unique(point_of_slice[sampled], return_counts=True)
        return cls(slices, distinct.scale, distinct.originals[chosen], masses * 1.0, copies=None)

    def without_near_copies(self) -> "Landmarks":
        """Return the landmarks with nearly equal points merged.

        Discrete data with a little added noise then give the same points as without it.
        """
        if self.n <= 2 * NEIGHBOURS:
            return self
        near = nearest(self.points, NEIGHBOURS)
        lengths = neighbour_distances(self.points, near)
        heads, places = np.nonzero(lengths < _NEAR * np.quantile(lengths[:, -1], 0.75))
        merged = Graph.from_pairs(
            self.n, heads, near[heads, places], np.ones(len(heads))
        ).components()
        copies = None if self.copies is None else merged[self.copies]
        originals = self.originals[first_members(merged)]
        masses = np.bincount(merged, self.masses) * 1.0
        return Landmarks(self.slices, self.scale, originals, masses, copies)

    @property
    def n(self) -> int:
        return len(self.originals)

    @cached_property
    def points(self) -> Floats:
        return np.ascontiguousarray(self.slices[self.originals])

    @cached_property
    def scatter(self) -> float:
        """The slices' sum of squares about their points. Only `Regions` count one."""
        return 0.0

    @cached_property
    def of_slice(self) -> Integers:
        if self.copies is not None:
            return self.copies
        nearest = nearest_centre(self.slices, self.points)
        nearest[self.originals] = np.arange(self.n)
        return nearest

    def on_slices(self, labels: Integers) -> Integers:
        return renumber(labels[self.of_slice])
