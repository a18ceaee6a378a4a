"""A test for a valley in the density between each cluster and the clusters next to it.

1. Choose the other side: the nearest cluster, with or without some that lie around it.
2. Put the slices on a line from the one side to the other. The clusters were chosen on the same
   slices, and a direction that is fitted to them would show a gap even in noise. So each fold of
   the slices is projected on a line that was learnt from the other folds.
3. Count the slices in a window at each side, and in a middle one. If the density has one peak, the
   middle is at least as dense as one side. So the larger of two binomial p-values tests for a
   valley, whatever else the density is like. The labels only place the windows: every slice in one
   is counted.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtr, ndtr, xlogy

from ..._core.arrays import Floats, Integers
from ..._core.clustering.centres import cluster_means, nearest_centre, squares_to_centre
from ..._core.partition import first_members, members_of, n_groups
from ..._input.data import Data
from ..far import drawn_in
from ..normalize import find_copies
from ..predict.embedding import Principal

# A test looks at only this many clusters around its own, so that its cost does not grow with all.
_NEIGHBOURS = 64
# The slices are sampled so that the smaller of a cluster and its nearest has about this many.
_MOST_TESTED = 1000
_FOLDS = 3
# The p-value is the median over this many random splits into folds.
_SPLITS = 7
# More slices of one side than this would hardly change the line.
_MOST_LEARNT = 2000
# The covariance is shrunk towards a multiple of the identity, which counts as this many slices for
# each coordinate.
_PRIOR_SLICES = 40
# A slice is left out beyond this share of the distance from the line to a third cluster. At one
# half, enough of that cluster's tail would remain to fill a shallow valley.
_CORRIDOR = 0.3
# A bent border can follow chance gaps. So it is tried only in this few dimensions.
_CURVED_RANK = 3
# Its valley must also be less than this share as dense as the clusters.
_CURVED_DEPTH = 0.5
# A group's variance is shrunk towards the pooled one, which counts as this many slices.
_POOLED_SLICES = 4
# Where clusters overlap, the labels cut off their tails. They are taken to be this much wider.
_WIDENING = 1.2
# The radii that an outer window may have, in standard deviations of its side.
_RADII = np.array([0.8, 1.1, 1.5])
# The middle window runs between any two of these points. The sides' means are at 0 and 1.
_GRID = np.linspace(0.04, 0.96, 24)
_FIRST, _LAST = np.triu_indices(len(_GRID), 1)
_STARTS, _ENDS = _GRID[_FIRST], _GRID[_LAST]
# A p-value of 1 itself is for a cluster that cannot be tested.
_LARGEST_P = 1 - 1e-9


class Sides(NamedTuple):
    cluster: int
    others: tuple[int, ...]

    def masks(self, labels: Integers) -> tuple[np.ndarray, np.ndarray]:
        return labels == self.cluster, np.isin(labels, self.others)


class Slices(NamedTuple):
    """A mode's slices in principal coordinates, in random order."""

    points: Floats
    labels: Integers
    means: Floats
    moves: Floats
    """One row for each way in which a slice moves when a discrete entry takes its next value."""

    def of_clusters(self, clusters: Integers, members: Sequence[Integers]) -> "Slices":
        """Keep the slices of some sorted `clusters`, which are numbered anew from 0."""
        if len(clusters) == len(members):
            return self
        kept = np.sort(np.concatenate([members[cluster] for cluster in clusters]))
        labels = np.searchsorted(clusters, self.labels[kept])
        return Slices(self.points[kept], labels, self.means[clusters], self.moves)

    def sample(self, count: int) -> "Slices":
        """Keep the first `count` slices. Their order is random, so the density keeps its shape."""
        return self._replace(points=self.points[:count], labels=self.labels[:count])


def neighbourhoods(means: Floats) -> Integers:
    """Return a sorted row for each cluster: itself, and those whose means are nearest."""
    if len(means) <= _NEIGHBOURS:
        return np.tile(np.arange(len(means)), (len(means), 1))
    near = KDTree(means).query(means, _NEIGHBOURS)[1]
    clusters = np.arange(len(means))
    # Where many means are equal, the search may return the others and not the cluster itself.
    is_left_out = (near != clusters[:, None]).all(axis=1)
    near[is_left_out, -1] = clusters[is_left_out]
    return np.sort(near, axis=1)


def nearest_clusters(slices: Slices, members: Sequence[Integers], near: Integers) -> list[int]:
    """Return, for each cluster, the one in its row of `near` that is fewest deviations away.

    That is the distance between two means over the sum of the two clusters' standard deviations
    along the line between them, once the gaps between discrete values are filled.
    """
    means, nearest = slices.means, []
    residuals = (slices.points[rows] - mean for rows, mean in zip(members, means, strict=True))
    covariances = np.array([each.T @ each / len(each) for each in residuals])
    for cluster, others in enumerate(near):
        offsets = means[others] - means[cluster]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        variances = [
            np.einsum("ij,ij->i", offsets @ covariances[cluster], offsets),
            np.einsum("ij,ijk,ik->i", offsets, covariances[others], offsets),
        ]
        steps = np.abs(slices.moves @ offsets.T).max(axis=0, initial=0)
        # The offsets are no unit vectors, so the deviations have one more factor of their length.
        deviations = np.sqrt(np.maximum(variances, 0) + steps**2 / 4).sum(axis=0) + 2e-6 * squares
        apart = np.where(others == cluster, np.inf, squares / (deviations + 1e-300))
        nearest.append(int(others[apart.argmin()]))
    return nearest


def growing_sides(means: Floats, cluster: int, nearest: int) -> list[Sides]:
    """Set a cluster against its nearest, and then against 2, 4, 8, … clusters around that one.

    The nearest may be only a piece of a larger group, such as its sparse flank. The valley then
    shows against the whole group, and not against the piece. Clusters that are closer to `cluster`
    than to its nearest lie on another side of it, and are never added.
    """
    from_cluster = np.linalg.norm(means - means[cluster], axis=1)
    from_nearest = np.linalg.norm(means - means[nearest], axis=1)
    beyond = [
        other
        for other in np.argsort(from_nearest, kind="stable").tolist()
        if other != nearest and from_nearest[other] < from_cluster[other]
    ]
    others = (nearest, *beyond)
    doublings = math.ceil(math.log2(len(others)))
    return [Sides(cluster, others[: 2**power]) for power in range(doublings + 1)]


class Line(NamedTuple):
    positions: Floats
    labels: Integers


Projection = Callable[[Slices, Sides, np.ndarray], tuple[Floats, float]]
"""Given a mask of held-out slices, returns their positions, with NaN for those not to be counted,
and the furthest that one step of a discrete entry moves a position."""


def straight(slices: Slices, sides: Sides, is_held_out: np.ndarray) -> tuple[Floats, float]:
    """Project on Fisher's discriminant direction, with the sides' means at −½ and ½."""
    first, second = (
        slices.points[np.flatnonzero(mask & ~is_held_out)[:_MOST_LEARNT]]
        for mask in sides.masks(slices.labels)
    )
    start, end = first.mean(axis=0), second.mean(axis=0)
    residuals = np.vstack([first - start, second - end])
    scatter = residuals.T @ residuals
    prior = (_PRIOR_SLICES * np.trace(scatter) / len(residuals) + 1e-12) * np.eye(len(scatter))
    whitening = np.linalg.inv(np.linalg.cholesky(scatter + prior)).T

    middle, axis = (start + end) / 2, (end - start) @ whitening
    squared_length = axis @ axis + 1e-300
    direction = whitening @ axis / squared_length
    points = slices.points[is_held_out] - middle
    positions = points @ direction

    # A third cluster beside the line would fill the valley. It is cut off by a plane parallel to
    # the line, and not by its labels: two cells of a partition narrow where they meet a third,
    # which would look like a valley.
    thirds = (np.delete(slices.means, [sides.cluster, *sides.others], axis=0) - middle) @ whitening
    along = thirds @ axis / squared_length
    normals = (thirds - along[:, None] * axis)[np.abs(along) < 0.5]
    heights = points @ (whitening @ normals.T)
    # A corridor narrower than a step would keep only a few of the discrete values, far apart.
    steps = np.abs(slices.moves @ (whitening @ normals.T)).max(axis=0, initial=0)
    widths = np.maximum(_CORRIDOR * (normals**2).sum(axis=1), steps)
    positions[(heights > widths).any(axis=1)] = np.nan
    return positions, np.abs(slices.moves @ direction).max(initial=0)


def curved(slices: Slices, sides: Sides, is_held_out: np.ndarray) -> tuple[Floats, float]:
    """Take the signed distance from the cluster's border, however that bends."""
    points, is_inside = slices.points[is_held_out], slices.labels == sides.cluster
    to_inside, to_outside = (
        np.sqrt(squares_to_centre(points, known, nearest_centre(points, known)))
        for known in (slices.points[mask & ~is_held_out] for mask in (is_inside, ~is_inside))
    )
    return (to_inside - to_outside) / 2, np.linalg.norm(slices.moves, axis=1).max(initial=0)


def cross_fitted_line(
    slices: Slices, sides: Sides, project: Projection, rng: np.random.Generator
) -> Line:
    """Split each cluster into random folds, and project each fold as the others have taught."""
    n = len(slices.labels)
    folds, positions = np.empty(n, np.int64), np.empty(n)
    folds[np.lexsort((rng.random(n), slices.labels))] = np.arange(n) % _FOLDS
    for fold in range(_FOLDS):
        held_out, step = project(slices, sides, folds == fold)
        # Discrete values have valleys between them, which noise of half a step fills.
        positions[folds == fold] = held_out + step / 2 * rng.normal(size=len(held_out))
    is_counted = ~np.isnan(positions)
    return Line(positions[is_counted], slices.labels[is_counted])


class Windows(NamedTuple):
    """In the units of the line."""

    start: float
    end: float
    """The ends of the middle window."""
    centres: Floats
    radii: Floats
    """Those of the two outer windows."""
    expected_log_odds: float
    """How clearly they would show a valley if each cluster were Gaussian."""


class _Gaussians(NamedTuple):
    sizes: Integers
    means: Floats
    deviations: Floats

    @classmethod
    def fit(cls, positions: Floats, groups: Integers) -> "_Gaussians":
        """Fit one to each group. They are numbered from 0, and none is empty."""
        sizes = np.bincount(groups)
        means = np.bincount(groups, positions) / sizes
        squares = np.bincount(groups, (positions - means[groups]) ** 2)
        pooled = squares.sum() / max(len(groups) - len(sizes), 1)
        variances = (squares + _POOLED_SLICES * pooled) / (sizes - 1 + _POOLED_SLICES)
        return cls(sizes, means, np.maximum(np.sqrt(variances), 1e-6))

    def count_below(self, limits: Floats) -> Floats:
        return ndtr((limits[..., None] - self.means) / (_WIDENING * self.deviations)) @ self.sizes


def _middle_share(width: Floats | float, radii: Floats, depth: float) -> Floats:
    """Return the share of its own and an outer window's slices that the middle window holds.

    That is, if it is exactly `depth` times as dense as the outer one.
    """
    return 1 / (1 + 2 * radii / (depth * width))


def _log_odds(middle: Floats, outer: Floats, share: Floats) -> Floats:
    """Return the binomial log-likelihood ratio against `share`, negated if the middle has more."""
    total = middle + outer
    odds = xlogy(middle, middle / (total * share)) + xlogy(outer, outer / (total * (1 - share)))
    return np.where(middle < total * share, odds, -odds)


def place_windows(line: Line, sides: Sides, depth: float = 1.0) -> Windows | None:
    """Return the windows that would best show a valley, or None if there is no room for them.

    They are chosen for a Gaussian at each cluster, and not for the slices themselves, so that they
    cannot seek out a chance gap.
    """
    is_own, is_other = sides.masks(line.labels)
    if not (is_own.any() and is_other.any()):
        return None
    origin = line.positions[is_own].mean()
    if (length := line.positions[is_other].mean() - origin) <= 0:
        return None
    is_either = is_own | is_other
    positions = (line.positions[is_either] - origin) / length
    clusters, groups = np.unique(line.labels[is_either], return_inverse=True)
    mixture = _Gaussians.fit(positions, groups)

    # A valley that lies beyond one of the other clusters does not part the cluster from that one.
    is_before_others = mixture.means[clusters != sides.cluster].min() > _ENDS

    # The axes of these arrays are the side, the radius of its window, and the middle window.
    deviations = _Gaussians.fit(positions, is_other[is_either].astype(np.int64)).deviations
    centres, radii = np.array([0.0, 1.0])[:, None, None], np.outer(deviations, _RADII)[..., None]
    room = np.stack([_STARTS, 1 - _ENDS])[:, None]
    below = mixture.count_below(_GRID)
    middle = np.maximum(below[_LAST] - below[_FIRST], 0)
    outer = mixture.count_below(centres + radii) - mixture.count_below(centres - radii) + 1e-9
    odds = _log_odds(middle, outer, _middle_share(_ENDS - _STARTS, radii, depth))
    odds = np.where((radii <= room) & is_before_others, odds, -np.inf)

    weaker_side = odds.max(axis=1).min(axis=0)
    if weaker_side[best := weaker_side.argmax()] == -np.inf:
        return None
    return Windows(
        start=origin + length * _STARTS[best],
        end=origin + length * _ENDS[best],
        centres=origin + length * centres.ravel(),
        radii=length * deviations * _RADII[odds[..., best].argmax(axis=1)],
        expected_log_odds=weaker_side[best],
    )


def valley_p(line: Line, sides: Sides, depth: float = 1.0) -> float:
    """Test that the middle is less than `depth` times as dense as both sides."""
    if (windows := place_windows(line, sides, depth)) is None:
        return _LARGEST_P
    middle = np.sum((line.positions > windows.start) & (line.positions < windows.end))
    outer = np.sum(np.abs(line.positions[:, None] - windows.centres) <= windows.radii, axis=0)
    shares = _middle_share(windows.end - windows.start, windows.radii, depth)
    # The mid-p-value: half the chance of a tie counts, or few slices could never reach the level.
    fewer = bdtr(middle - 1, middle + outer, shares) if middle else 0
    p_value = float(np.max(bdtr(middle, middle + outer, shares) + fewer) / 2)
    return min(p_value, _LARGEST_P) if outer.all() else _LARGEST_P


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
    return min(2 * min(p_value, curved_p), _LARGEST_P)  # Bonferroni's correction for two tests


class ValleyTest:
    """The test for any clusters of one mode of the fitted `data`. Copies of a slice count once.

    Its draws have a fixed seed, so which clusters are separated depends on the data alone.
    """

    def __init__(self, data: Data, principal: Principal, is_curved: bool) -> None:
        placed = self._placed = principal.placed
        everyone = np.arange(len(placed.shares))
        counted = first_members(find_copies(data).get(principal.embedding.mode, everyone))
        kept = counted[placed.shares[counted] > 0]
        # Sorting by content first makes the result the same in whatever order the slices came.
        kept = kept[np.argsort(placed.prints[kept, 0], kind="stable")]
        self._kept = np.random.default_rng(0).permutation(kept)
        self._moves = principal.moves(data)
        self._may_bend = is_curved and principal.rank <= _CURVED_RANK

    def p_values(self, labels: Integers) -> Iterator[float]:
        """Yield a p-value for each cluster, so that a caller may stop at the first large one.

        A cluster with fewer than two slices gets 1, and takes no part in the others' tests.
        """
        is_testable = np.bincount(labels[self._kept], minlength=n_groups(labels)) > 1
        if (testable := np.flatnonzero(is_testable)).size < 2:
            yield from [1.0] * len(is_testable)
            return
        kept = self._kept[is_testable[labels[self._kept]]]
        points = drawn_in(self._placed.coordinates[kept])
        renumbered = np.searchsorted(testable, labels[kept])
        means = cluster_means(points, renumbered, np.ones(len(kept)))
        scale = np.abs(points).max() or 1.0
        slices = Slices(points / scale, renumbered, means / scale, self._moves / scale)

        members, near = members_of(renumbered), neighbourhoods(slices.means)
        nearest = nearest_clusters(slices, members, near)

        @cache
        def p_value(cluster: int) -> float:
            around = slices.of_clusters(near[cluster], members)
            first, second = np.searchsorted(near[cluster], [cluster, nearest[cluster]]).tolist()
            return _cluster_p(around, first, second, self._may_bend, np.random.default_rng(0))

        for is_tested, cluster in zip(is_testable, np.cumsum(is_testable) - 1, strict=True):
            # Two clusters alone have the same valley, and so share one test.
            yield p_value(cluster if len(testable) > 2 else renumbered[0]) if is_tested else 1.0
