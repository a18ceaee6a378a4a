"""Prototypes: the points that stand for the clusters when a slice is assigned to the nearest.

A cluster has one, its mean, or if it is curved, several along it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import cluster_means, squared_distances, squares_to_centre
from ..._core.clustering.grow import Mergers
from ..._core.partition import members_of

# Local means are taken from a sample of about this many slices in all.
_SAMPLED = 1500
# Each local mean is that of about this many slices.
_SLICES_PER_PROTOTYPE = 6
# About this many distances are held in memory at a time.
_BLOCK = 2**22
# Confidences use a t distribution with these degrees of freedom, because real clusters have heavier
# tails than a Gaussian.
_FREEDOM = 5
# A slice's variance is this share of the pooled one. The rest is in proportion to its squared
# distance from its prototype.
_POOLED_SHARE = 0.1


class Prototypes(NamedTuple):
    """For each prototype: its coordinates, its cluster, and how many slices it is the mean of."""

    centres: Floats
    labels: Integers
    sizes: Integers


class Sample(NamedTuple):
    """The slices that the prototypes are the means of, and the prototype of each."""

    slices: Integers
    owners: Integers


def means_of(coordinates: Floats, labels: Integers) -> tuple[Prototypes, Sample]:
    means = cluster_means(coordinates, labels)
    sizes = np.bincount(labels)
    return Prototypes(means, np.arange(len(means)), sizes), Sample(np.arange(len(labels)), labels)


def local_means_of(coordinates: Floats, labels: Integers) -> tuple[Prototypes, Sample]:
    chosen = []
    owners = []
    clusters: list[int] = []
    for cluster, members in enumerate(members_of(labels)):
        members = members[np.argsort(coordinates[members, 0])]
        sampled = members[evenly(len(members), max(_SAMPLED * len(members) // len(labels), 20))]
        count = max(len(sampled) // _SLICES_PER_PROTOTYPE, 1)
        groups = Mergers(
            coordinates[sampled], np.arange(len(sampled)), np.ones(len(sampled))
        ).level(count)
        chosen.append(sampled)
        owners.append(len(clusters) + groups)
        clusters += [cluster] * count
    sample = Sample(np.concatenate(chosen), np.concatenate(owners))
    means = means_of(coordinates[sample.slices], sample.owners)[0]
    return means._replace(labels=np.array(clusters)), sample


def _nearest_and_rival(
    prototypes: Prototypes, points: Floats, labels: Integers, owners: Integers
) -> tuple[Integers, Integers, Floats]:
    """Return each point's nearest prototypes within and outside its cluster, and a lead.

    The lead is the squared distance from the second less that from the first. `owners` has the
    prototype whose mean includes the point, or −1 for none.
    """
    squares = squared_distances(points, prototypes.centres)
    places = np.arange(len(points))
    # Measure each slice from the mean of its prototype's other slices, as for a new slice.
    sizes = prototypes.sizes[owners]
    is_included = (owners >= 0) & (sizes > 1)
    squares[owners[is_included], places[is_included]] *= (
        sizes[is_included] / (sizes[is_included] - 1)
    ) ** 2
    is_same_cluster = prototypes.labels[:, None] == labels
    nearest, rival = (
        np.where(side, squares, np.inf).argmin(axis=0)
        for side in (is_same_cluster, ~is_same_cluster)
    )
    return nearest, rival, squares[rival, places] - squares[nearest, places]


def margins(
    prototypes: Prototypes, sample: Sample, points: Floats, labels: Integers, chosen: Integers
) -> Floats:
    """Return how far inside its cluster's border each of the `chosen` slices lies.

    The border is halfway to the nearest prototype of another cluster. The unit is the standard
    deviation across that border, and a slice on the wrong side has a negative margin.
    """
    if not labels.any():
        return np.full(len(chosen), np.inf)
    owners = np.full(len(labels), -1)
    owners[sample.slices] = sample.owners
    residuals = points[sample.slices] - prototypes.centres[sample.owners]
    covariance = residuals.T @ residuals / max(len(residuals) - len(prototypes.centres), 1)
    mean_square = np.trace(covariance) + 1e-100
    found = []
    for some in np.array_split(chosen, len(chosen) * len(prototypes.centres) // _BLOCK + 1):
        nearest, rival, leads = _nearest_and_rival(
            prototypes, points[some], labels[some], owners[some]
        )
        directions = prototypes.centres[nearest] - prototypes.centres[rival]
        variances = np.maximum(np.einsum("ij,ij->i", directions @ covariance, directions), 1e-200)
        # As under a t distribution, a slice that lies far from its prototype is a noisier one.
        squares = squares_to_centre(points[some], prototypes.centres, nearest)
        variances *= _POOLED_SHARE + (1 - _POOLED_SHARE) * squares / mean_square
        found.append(leads / (2 * np.sqrt(variances)))
    return np.concatenate(found)


def confidences(margins: Floats, shares: Floats) -> Floats:
    """Return the probability that noise like the clusters' leaves each slice on its side.

    `shares` has the share of each slice's entries that is observed. A slice with none gets 0.
    """
    return np.where(shares > 0, stdtr(_FREEDOM, np.clip(margins, -1e6, 1e6) * np.sqrt(shares)), 0.0)
