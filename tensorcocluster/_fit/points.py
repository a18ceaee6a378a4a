"""The points that a tree is grown on, and the arithmetic of their clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Floats, Integers, evenly
from .._compiled import kernel
from .._problem.partition import n_groups, renumber
from .._weights.cloud import Cloud

MOST_POINTS = 3000
_BLOCK = 2**18
_LLOYD_STEPS = 5


@kernel
def _add_up(points: Floats, labels: Integers, masses: Floats, sums: Floats) -> None:
    for point in range(len(points)):
        for c in range(points.shape[1]):
            sums[labels[point], c] += masses[point] * points[point, c]


def cluster_means(points: Floats, labels: Integers, masses: Floats) -> Floats:
    sums = np.zeros((n_groups(labels), points.shape[1]))
    _add_up(np.ascontiguousarray(points), labels, masses, sums)
    return sums / np.bincount(labels, masses)[:, None]


def squared_distances(points: Floats, centres: Floats) -> Floats:
    return (points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(axis=1)


def nearest_centre(points: Floats, centres: Floats, handicaps: Floats | float = 0.0) -> Integers:
    """Return the centre with the least squared distance plus handicap, for each point."""
    offsets, run = ((centres**2).sum(axis=1) + handicaps) / 2, max(_BLOCK // len(centres), 1)
    runs = (points[first : first + run] for first in range(0, len(points), run))
    return np.concatenate([(offsets - each @ centres.T).argmin(axis=1) for each in runs])


def moved_to_means(points: Floats, labels: Integers, masses: Floats) -> Integers:
    """Take Lloyd's steps, until one would empty a cluster."""
    for _ in range(_LLOYD_STEPS):
        moved = nearest_centre(points, cluster_means(points, labels, masses))
        if np.array_equal(moved, labels) or np.count_nonzero(np.bincount(moved)) < n_groups(labels):
            break
        labels = moved
    return labels


def silhouette(points: Floats, labels: Integers, masses: Floats) -> float:
    """The mean silhouette, with root mean square distances, which take no pass over all pairs."""
    own, sizes = (np.arange(len(labels)), labels), np.bincount(labels, masses)
    squares = np.maximum(squared_distances(points, cluster_means(points, labels, masses)), 0)
    squares += np.bincount(labels, masses * squares[own]) / sizes
    within = np.sqrt(squares[own] * (sizes / np.maximum(sizes - 1, 1))[labels])
    squares[own] = np.inf
    nearest = np.sqrt(squares.min(axis=1))
    widths = (nearest - within) / np.maximum(np.maximum(nearest, within), 1e-300)
    return float(np.average(widths * (sizes[labels] > 1), weights=masses))


@dataclass(frozen=True, eq=False)
class Points:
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
    def of(cls, coordinates: Floats, most: int = MOST_POINTS) -> "Points":
        cloud = Cloud(coordinates)
        slices, own = cloud.points[cloud.point_of_slice], cloud.point_of_slice
        if cloud.n <= most:
            return cls(slices, cloud.scale, cloud.originals, np.bincount(own) * 1.0, own)
        chosen, masses = np.unique(own[cloud.order[evenly(len(own), most)]], return_counts=True)
        return cls(slices, cloud.scale, cloud.originals[chosen], masses * 1.0, None)

    @classmethod
    def in_order(cls, coordinates: Floats) -> "Points":
        cloud, n = Cloud(coordinates), len(coordinates)
        every = np.arange(n)
        return cls(cloud.points[cloud.point_of_slice], cloud.scale, every, np.ones(n), every)

    @property
    def n(self) -> int:
        return len(self.originals)

    @cached_property
    def points(self) -> Floats:
        return self.slices[self.originals]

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
