"""Points that stand for the clusters: one mean each, or several along a cluster that bends."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import cluster_means, own_squares, squared_distances
from ..._core.clustering.grow import Mergers
from ..._core.partition import members_of

_POINTS, _A_PROTOTYPE = 1500, 6
_BLOCK = 2**22
# Real clusters have heavier tails than a Gaussian.
_FREEDOM, _USUAL = 5, 0.1


class Prototypes(NamedTuple):
    centres: Floats
    labels: Integers
    sizes: Integers


class Sample(NamedTuple):
    """Slices of every cluster, and the prototype that each helped make."""

    slices: Integers
    owners: Integers


def means_of(coordinates: Floats, labels: Integers) -> tuple[Prototypes, Sample]:
    means, sizes = cluster_means(coordinates, labels, np.ones(len(labels))), np.bincount(labels)
    return Prototypes(means, np.arange(len(means)), sizes), Sample(np.arange(len(labels)), labels)


def local_means_of(coordinates: Floats, labels: Integers) -> tuple[Prototypes, Sample]:
    """Cut a sample of each cluster into small groups, by Ward's rule."""
    chosen, owners = [], []
    clusters: list[int] = []
    for cluster, members in enumerate(members_of(labels)):
        members = members[np.argsort(coordinates[members, 0])]
        own = members[evenly(len(members), max(_POINTS * len(members) // len(labels), 20))]
        count = max(len(own) // _A_PROTOTYPE, 1)
        groups = Mergers(coordinates[own], np.arange(len(own)), np.ones(len(own))).level(count)
        chosen.append(own)
        owners.append(len(clusters) + groups)
        clusters += [cluster] * count
    sample = Sample(np.concatenate(chosen), np.concatenate(owners))
    means = means_of(coordinates[sample.slices], sample.owners)[0]
    return means._replace(labels=np.array(clusters)), sample


def _own_and_rival(
    prototypes: Prototypes, points: Floats, labels: Integers, owners: Integers
) -> tuple[Integers, Integers, Floats]:
    squares, places = squared_distances(points, prototypes.centres), np.arange(len(points))
    # Leave each slice out of its own prototype, or it would vouch for itself.
    sizes, made = prototypes.sizes[owners], (owners >= 0) & (prototypes.sizes[owners] > 1)
    squares[owners[made], places[made]] *= (sizes[made] / (sizes[made] - 1)) ** 2
    is_own = prototypes.labels[:, None] == labels
    own, rival = (np.where(side, squares, np.inf).argmin(axis=0) for side in (is_own, ~is_own))
    return own, rival, squares[rival, places] - squares[own, places]


def margins(
    prototypes: Prototypes, sample: Sample, points: Floats, labels: Integers, chosen: Integers
) -> Floats:
    """Say how far within its cluster's border each chosen slice lies, in deviations that way."""
    if not labels.any():
        return np.full(len(chosen), np.inf)
    owners = np.full(len(labels), -1)
    owners[sample.slices] = sample.owners
    left = points[sample.slices] - prototypes.centres[sample.owners]
    covariance = left.T @ left / max(len(left) - len(prototypes.centres), 1)
    found, mean_square = [], np.trace(covariance) + 1e-100
    for some in np.array_split(chosen, len(chosen) * len(prototypes.centres) // _BLOCK + 1):
        own, rival, leads = _own_and_rival(prototypes, points[some], labels[some], owners[some])
        ways = prototypes.centres[own] - prototypes.centres[rival]
        variances = np.maximum(np.einsum("ij,ij->i", ways @ covariance, ways), 1e-200)
        # As under a t distribution, a slice that lies far from its prototype is a noisier one.
        variances *= (
            _USUAL + (1 - _USUAL) * own_squares(points[some], prototypes.centres, own) / mean_square
        )
        found.append(leads / (2 * np.sqrt(variances)))
    return np.concatenate(found)


def confidences(margins: Floats, shares: Floats) -> Floats:
    """The chance that noise as large as the clusters' own leaves a slice on its side."""
    return np.where(shares > 0, stdtr(_FREEDOM, np.clip(margins, -1e6, 1e6) * np.sqrt(shares)), 0.0)
