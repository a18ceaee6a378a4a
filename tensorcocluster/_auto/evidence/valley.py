"""A test for a valley in the density between each cluster and the clusters next to it.

`neighbours` says which those are, `lines` puts the slices on a line from the one to the others,
and `windows` counts the slices along that line.
"""

import numpy as np

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import cluster_means
from ..._core.partition import members_of
from ..predict.embedding import Principal, drawn_in
from .lines import Projection, cross_fitted_line, curved, straight
from .neighbours import growing_sides, nearest_clusters, neighbourhoods
from .slices import Sides, Slices
from .windows import LARGEST_P, place_windows, valley_p

LEVEL = 0.05
# With fewer slices, even a wide gap is seldom significant.
_FEWEST_TESTED = 8
# The slices are sampled so that the smaller of a cluster and its nearest has about this many.
_MOST_TESTED = 1000
_SPLITS = 7
# A bent border can follow chance gaps. So it is tried only in this few dimensions, and its valley
# must be less than this share as dense as the clusters.
_CURVED_RANK, _CURVED_DEPTH = 3, 0.5


def are_tested(sizes: Integers, p_values: Floats) -> np.ndarray:
    """Say which p-values are worth showing.

    Exactly 1 stands for no test. A tiny cluster's is shown only if it is significant.
    """
    return (p_values < LEVEL) | ((p_values < 1) & (sizes >= _FEWEST_TESTED))


def p_texts(sizes: Integers, p_values: Floats) -> list[str]:
    def text(p: float) -> str:
        return (
            "p < 0.001" if p < 0.001 else "p > 0.99" if p > 0.99 else f"p = {p:.{2 + (p < 0.1)}f}"
        )

    pairs = zip(p_values.tolist(), are_tested(sizes, p_values), strict=True)
    return [text(p) if is_tested else "no test" for p, is_tested in pairs]


def _most_promising(slices: Slices, candidates: list[Sides], rng: np.random.Generator) -> Sides:
    """Return the sides that would show the clearest valley if each cluster were Gaussian.

    Taking the least of their p-values instead would need a correction for their number.
    """

    def promise(sides: Sides) -> float:
        windows = place_windows(cross_fitted_line(slices, sides, straight, rng), sides)
        return -np.inf if windows is None else windows.expected_log_odds

    return candidates[0] if len(candidates) == 1 else max(candidates, key=promise)


def _median_p(
    slices: Slices, sides: Sides, project: Projection, depth: float, rng: np.random.Generator
) -> float:
    """Return the median p-value over several random splits into folds."""
    lines = (cross_fitted_line(slices, sides, project, rng) for _ in range(_SPLITS))
    return float(np.median([valley_p(line, sides, depth) for line in lines]))


def _cluster_p(
    slices: Slices, cluster: int, nearest: int, may_bend: bool, rng: np.random.Generator
) -> float:
    smaller = np.bincount(slices.labels)[[cluster, nearest]].min()
    slices = slices.sample(_MOST_TESTED * len(slices.labels) // smaller)
    candidates = growing_sides(slices.means, cluster, nearest)
    p_value = _median_p(slices, _most_promising(slices, candidates, rng), straight, 1.0, rng)
    if not may_bend:
        return p_value
    curved_p = _median_p(slices, candidates[0], curved, _CURVED_DEPTH, rng)
    return min(2 * min(p_value, curved_p), LARGEST_P)  # Bonferroni's correction for two tests


def valley_p_values(
    principal: Principal,
    labels: Integers,
    counted: Integers,
    is_curved: bool,
    rng: np.random.Generator,
) -> Floats:
    """Return a p-value for each cluster, from the slices whose numbers are in `counted`.

    A cluster with fewer than two of those gets 1, and takes no part in the others' tests.
    """
    placed, p_values = principal.placed, np.ones(labels.max() + 1)
    kept = counted[placed.shares[counted] > 0]
    # Sorting by content first makes the result the same in whatever order the slices came.
    kept = rng.permutation(kept[np.argsort(placed.prints[kept, 0], kind="stable")])
    is_testable = np.bincount(labels[kept], minlength=len(p_values)) > 1
    if (testable := np.flatnonzero(is_testable)).size < 2:
        return p_values
    kept = kept[is_testable[labels[kept]]]

    points = drawn_in(placed.coordinates[kept])
    renumbered = np.searchsorted(testable, labels[kept])
    means = cluster_means(points, renumbered, np.ones(len(kept)))
    scale = np.abs(points).max() or 1.0
    slices = Slices(points / scale, renumbered, means / scale, principal.moves / scale)

    members, near = members_of(renumbered), neighbourhoods(slices.means)
    may_bend = is_curved and principal.rank <= _CURVED_RANK
    for cluster, nearest in enumerate(nearest_clusters(slices, members, near)):
        around = slices.of_clusters(near[cluster], members)
        first, second = np.searchsorted(near[cluster], [cluster, nearest]).tolist()
        p_values[testable[cluster]] = _cluster_p(around, first, second, may_bend, rng)
    return p_values
