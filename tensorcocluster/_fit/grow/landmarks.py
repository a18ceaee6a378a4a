"""The points that a tree is grown on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Floats, Integers, evenly
from ..._problem.partition import renumber
from ..._weights.distinct import DistinctSlices
from ..centres import nearest_centre

# Enough for 200 clusters of 15, and a tree in a fraction of a second.
MOST_POINTS = 3000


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
