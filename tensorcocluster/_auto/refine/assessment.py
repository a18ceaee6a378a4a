"""What other counts a mode could have, and the support for each.

Real data have clusters at several scales.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import cluster_means
from ..._core.clustering.grow import Mergers
from ..._core.clustering.sizes import LEVEL
from ..._core.partition import agreement, n_groups, renumber
from ..choose import Choice, Kind

# The most other counts that are offered for a mode.
_MOST_OTHERS = 2
# A partition is not offered if it has this adjusted Rand index with one that already is.
_ALIKE = 0.7
# A direction of the means with less than this share of the leading one's variance is only noise.
_NEGLIGIBLE = 0.01


class Assessment(NamedTuple):
    other_counts: Sequence[int] = ()
    supports: Mapping[int, float] | None = None
    """Each count's support, where an ensemble chose or confirmed the count."""


def _log_chance_of_families(means: Floats, families: Integers) -> float:
    """Return a bound on the log probability that random means form such tight families.

    `families` groups the clusters' `means`. For one grouping of Gaussian means, the share of the
    sum of squares within the families has a beta distribution. The bound multiplies that
    probability by the number of groupings.
    """
    k = len(means)
    count = n_groups(families)
    whole, within = (
        np.linalg.svd(means - cluster_means(means, each, np.ones(k))[each], compute_uv=False) ** 2
        for each in (0 * families, families)
    )
    if not within.any():
        return 0.0
    rank = np.sum(whole > _NEGLIGIBLE * whole[0])
    # The effective dimension within the families, plus the directions between them.
    d = min(rank, within.sum() ** 2 / (within @ within) + count - 1)
    chance = betainc((k - count) * d / 2, (count - 1) * d / 2, min(within.sum() / whole.sum(), 1))
    return math.log(max(chance, 1e-300)) + k * math.log(count) - math.lgamma(count + 1)


def _families(choice: Choice, labels: Integers) -> Iterator[Integers]:
    """Yield a coarser partition of the points, if the clusters themselves are clustered."""
    points = choice.tree.points
    k = n_groups(labels)
    if k < 4 or choice.tree.connectivity:
        return
    means = np.ascontiguousarray(cluster_means(points.points, labels, points.masses))
    mergers = Mergers(means, np.arange(k), np.ones(k))
    levels = [mergers.level(count) for count in range(2, k // 2 + 1)]
    chances = [_log_chance_of_families(means, each) for each in levels]
    if min(chances) < math.log(LEVEL):
        yield levels[np.argmin(chances)][labels]


def _other_counts(choice: Choice, labels: Integers, free: Integers) -> list[int]:
    """Return the counts of a few partitions that differ from `labels`.

    The candidates, in order, are `free`, families of the clusters, and the ensemble's levels.
    """
    originals = choice.tree.points.originals
    others = list(_families(choice, renumber(choice.labels[originals])))
    if choice.ensemble and choice.kind is Kind.CONSENSUS:
        others += [level.labels for level in choice.ensemble.ranked]
    candidates = [(n_groups(free), renumber(free[originals]))]
    candidates += [(n_groups(partition), partition) for partition in others]
    accepted = {n_groups(labels): renumber(labels[originals])}
    for count, partition in candidates:
        if count not in accepted and all(
            agreement(partition, earlier) < _ALIKE for earlier in accepted.values()
        ):
            accepted[count] = partition
    return list(accepted)[1 : _MOST_OTHERS + 1]


def assessed(
    choice: Choice, labels: Integers, free: Integers, n_lone: int, is_follower: bool
) -> Assessment:
    """Assess a mode's final `labels`. `free` are those that it gets if no count is asked for.

    Neither has the clusters of the `n_lone` sets of strays.
    """
    counts = [k + n_lone * (k >= n_groups(free)) for k in _other_counts(choice, labels, free)]
    # A follower's labels are not the ensemble's.
    if choice.ensemble is None or is_follower:
        return Assessment(counts)
    ranked = choice.ensemble.ranked
    return Assessment(counts, {n_groups(level.labels): level.support for level in reversed(ranked)})
