"""The slices whose entries go into the page: all of them, or a sample of a large tensor."""

import math

import numpy as np

from ..._core.arrays import Array, Floats, Integers, computing_on, evenly, expand, to_host
from ..._core.partition import first_members, members_of, n_groups
from .._subject import Subject

_MOST_SLICES, _MOST_ENTRIES = 2000, 500_000
# This share of a sample is divided equally among the clusters, so that small ones can be seen.
_EQUAL_SHARE = 0.25


def _lengths(shape: tuple[int, ...]) -> list[int]:
    lengths = [min(n, _MOST_SLICES) for n in shape]
    while math.prod(lengths) > _MOST_ENTRIES:
        lengths[lengths.index(max(lengths))] -= 1
    return lengths


def _spread_over_each(labels: Integers, most: int) -> Integers:
    """Return the places of at most `most` members of each cluster."""
    members = members_of(labels)
    return np.concatenate([each[evenly(len(each), most)] for each in members])


def _sample(fitted: Integers, finest: Integers, length: int) -> Integers:
    """Return `length` places. The fitted clusters get one first, then the finest, then the rest."""
    each = max(int(_EQUAL_SHARE * length / n_groups(finest)), 1)
    chosen: Integers = np.empty(0, np.int64)
    firsts = first_members(fitted), first_members(finest)
    for places in *firsts, _spread_over_each(finest, each), np.arange(len(fitted)):
        new = np.setdiff1d(places, chosen)
        chosen = np.union1d(chosen, new[evenly(len(new), length - len(chosen))])
    return chosen


def sampled_slices(subject: Subject, finest: list[Integers]) -> list[Integers]:
    """Return each mode's slices in the heatmap's order. `finest` has the labels to cover."""
    slices = []
    for mode, length in enumerate(_lengths(subject.shape)):
        order, fitted = subject.order(mode), subject.solution.labels[mode]
        slices.append(order[_sample(fitted[order], finest[mode][order], length)])
    return slices


def entries(subject: Subject, slices: list[Integers]) -> Floats:
    """Return the data at `slices`, which may be in any order."""
    part = subject.tensor.part([np.sort(each) for each in slices])
    return expand(part, [np.argsort(np.argsort(each)) for each in slices])


def block_means_at(block_means: Array, clusters: list[Integers]) -> Floats:
    with computing_on(block_means):
        return to_host(expand(block_means, clusters))
