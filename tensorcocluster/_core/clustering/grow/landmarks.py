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

# Enough for 200 clusters of 15, and a tree in a fraction of a second.
MOST_POINTS = 3000
# An ensemble has several trees, and so fewer points.
ENSEMBLE_POINTS = 1000
# Points are nearly equal within this share of the usual radius of a neighbourhood.
_NEAR = 0.05


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Distinct slices, at most a few thousand, in an order that owes nothing to the caller's."""

    slices: Floats
    """Every slice's coordinates, within ±1."""
    scale: float
    originals: Integers
    """The slice that each point is."""
    masses: Floats
    """How many slices of an even sample are equal to it."""
    copies: Integers | None
    """The point that each slice is equal to, if all are points."""

    @classmethod
    def of(cls, coordinates: Floats, most: int = MOST_POINTS) -> "Landmarks":
        distinct = DistinctSlices(coordinates)
        slices, own = distinct.slices, distinct.point_of_slice
        if distinct.n <= most:
            return cls(slices, distinct.scale, distinct.originals, np.bincount(own) * 1.0, own)
        chosen, masses = np.unique(own[distinct.order[evenly(len(own), most)]], return_counts=True)
        return cls(slices, distinct.scale, distinct.originals[chosen], masses * 1.0, None)

    def without_near_copies(self) -> "Landmarks":
        """Merge points that are nearly equal, so that a little jitter on discrete data is moot."""
        if self.n <= 2 * NEIGHBOURS:
            return self
        near = nearest(self.points, NEIGHBOURS)
        lengths = neighbour_distances(self.points, near)
        heads, places = np.nonzero(lengths < _NEAR * np.quantile(lengths[:, -1], 0.75))
        own = Graph.from_pairs(self.n, heads, near[heads, places], np.ones(len(heads))).components()
        copies = None if self.copies is None else own[self.copies]
        originals, masses = self.originals[first_members(own)], np.bincount(own, self.masses) * 1.0
        return Landmarks(self.slices, self.scale, originals, masses, copies)

    @property
    def n(self) -> int:
        return len(self.originals)

    @cached_property
    def points(self) -> Floats:
        return np.ascontiguousarray(self.slices[self.originals])

    @cached_property
    def scatter(self) -> float:
        """The sum of squares that the points leave out of the slices that they stand for."""
        return 0.0

    @cached_property
    def of_slice(self) -> Integers:
        """Each slice's nearest point."""
        if self.copies is not None:
            return self.copies
        nearest = nearest_centre(self.slices, self.points)
        nearest[self.originals] = np.arange(self.n)
        return nearest

    def on_slices(self, labels: Integers) -> Integers:
        return renumber(labels[self.of_slice])
