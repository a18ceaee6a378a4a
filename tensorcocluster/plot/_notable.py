"""Which slices a reader most wants named, where there is no room for all."""

import itertools

import numpy as np

from .._auto.summary.markers import markers, names_tell_apart
from .._core.arrays import Integers, other_modes
from ._subject import Subject

# Every member of a cluster of up to this many slices is notable.
_SMALL_CLUSTER = 3
# Markers are sought for this many of each other mode's largest clusters.
_MOST_MARKED = 20


def _in_small_clusters(labels: Integers) -> list[int]:
    """Return their members, the smallest clusters' first, unless most slices are in such."""
    sizes = np.bincount(labels)[labels]
    small = np.flatnonzero(sizes <= _SMALL_CLUSTER)
    if 2 * len(small) > len(labels):
        return []
    return small[np.argsort(sizes[small], kind="stable")].tolist()


def _marking_slices(subject: Subject, mode: int) -> list[int]:
    """Return the slices that mark the other modes' clusters: each one's strongest, and so on."""
    solution, by_cluster = subject.solution, []
    if not names_tell_apart(solution._names.indexes[mode]) or subject.clustered is None:
        return []
    for other in other_modes(mode, len(subject.shape)):
        if 1 < solution.n_clusters[other] < subject.shape[other]:
            largest = np.argsort(-np.bincount(solution.labels[other]), kind="stable")[:_MOST_MARKED]
            for found in markers(
                solution, subject.clustered, other, largest, subject.modes_in_runs
            ):
                by_cluster.append([m.number for m in found if (m.mode, m.kind) == (mode, "slice")])
    return [
        each for rank in itertools.zip_longest(*by_cluster) for each in rank if each is not None
    ]


def notable_slices(subject: Subject, mode: int) -> list[int]:
    """Return the members of small clusters, and then the summary's markers."""
    small = _in_small_clusters(subject.solution.labels[mode])
    return list(dict.fromkeys([*small, *_marking_slices(subject, mode)]))
