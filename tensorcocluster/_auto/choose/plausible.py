"""Other counts that a mode could have, since real data have clusters at several scales."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import betainc

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import cluster_means
from ..._core.clustering.grow import Mergers
from ..._core.clustering.sizes import LEVEL
from ..._core.partition import agreement, n_groups, renumber
from .choice import Choice, Kind

_MOST_OTHERS = 2
# Two partitions differ in earnest below this adjusted Rand index.
_ALIKE = 0.7
# A direction with less of the leading one's variance is the noise in the means.
_NEGLIGIBLE = 0.01


def _chance_of_families(means: Floats, families: Integers) -> float:
    """Bound the log of the chance that some partition of random means leaves so little within."""
    k, count = len(means), n_groups(families)
    whole, within = (
        np.linalg.svd(means - cluster_means(means, each, np.ones(k))[each], compute_uv=False) ** 2
        for each in (0 * families, families)
    )
    if not within.any():
        return 0.0
    rank = np.sum(whole > _NEGLIGIBLE * whole[0])
    d = min(rank, within.sum() ** 2 / (within @ within) + count - 1)
    chance = betainc((k - count) * d / 2, (count - 1) * d / 2, min(within.sum() / whole.sum(), 1))
    return math.log(max(chance, 1e-300)) + k * math.log(count) - math.lgamma(count + 1)


def _families(choice: Choice, labels: Integers) -> Iterator[Integers]:
    """Yield a coarser partition of the points, if the clusters themselves are clustered."""
    points, k = choice.tree.points, n_groups(labels)
    if k < 4 or choice.tree.connectivity:
        return
    means = np.ascontiguousarray(cluster_means(points.points, labels, points.masses))
    mergers = Mergers(means, np.arange(k), np.ones(k))
    levels = [mergers.level(count) for count in range(2, k // 2 + 1)]
    chances = [_chance_of_families(means, each) for each in levels]
    if min(chances) < math.log(LEVEL):
        yield levels[np.argmin(chances)][labels]


def other_counts(choice: Choice, labels: Integers, free: Integers) -> list[int]:
    """`labels` are the slices' final ones, and `free` those that they would have with no count."""
    originals = choice.tree.points.originals
    others = list(_families(choice, renumber(choice.labels[originals])))
    if choice.ensemble and choice.kind is Kind.CONSENSUS:
        others += [level.labels for level in choice.ensemble.ranked]
    taken = {n_groups(labels): renumber(labels[originals])}
    offered = [(n_groups(free), renumber(free[originals])), *((n_groups(e), e) for e in others)]
    for count, each in offered:
        if count not in taken and all(agreement(each, old) < _ALIKE for old in taken.values()):
            taken[count] = each
    return list(taken)[1 : _MOST_OTHERS + 1]
