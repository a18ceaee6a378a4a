"""Groups of slices that several batches share, which tell a batch's shift from its make-up.

A batch's mean differs from the others' for two reasons: the batch is shifted, and it holds other
groups. Plain regression takes out both. Regression within groups takes out only the shift, but
needs the groups. So k-means and the regression are fitted together, for a few counts, starting from
the slices as they are. If some groups leave only noise, the fewest such are kept. Otherwise the fit
that best lays the batches over each other is kept. That test comes second because it would also
lay a group that only one batch has over some other group.

A batch may also shift each group a little differently, as it does where effects multiply.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import (
    cluster_means,
    lloyd,
    nearest_centre,
    silhouette,
    squared_distances,
    weighted_sums,
)
from ..._core.clustering.grow import ENSEMBLE_POINTS, Mergers
from ..._core.clustering.sizes import DEVIATIONS, FEWEST, FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.low_rank import noise_edge
from ..._core.partition import members_of, renumber
from ..._input.covariates import Covariate

_COUNTS = (2, 3, 4, 6, 8, 12)
# Groups that leave only noise are sought up to this many more than the directions of the signal.
_MOST_SPARE = 5
# They may leave this many times the edge of even noise, or this many times what more groups leave.
# The noise of counts is uneven, and a stricter test passes only once groups are cut up by batch.
_ABOVE_EDGE = 1.5
# Groups that explain more than this share of some covariate cannot be told from it.
_MOST_CONFOUNDED = 0.95
# Where no group is shared, groups and shifts cannot be told apart. This ridge on the groups' means,
# in slices, then gives the difference to the shifts.
_RIDGE = 0.1
# For each doubling of the groups, batches must overlap better by this share. The plainer the
# groups, the less of it is asked.
_HANDICAP = 0.1


class SharedGroups(NamedTuple):
    labels: Integers
    """One group for all slices, if plain regression serves."""
    shifted: Sequence[int] = ()
    """The groups that the covariates shift in a way of their own."""


def ridges(columns: Floats, n_covariates: int) -> Floats:
    """Return the ridge of each column: first those of the covariates, then the groups'.

    A single group is only the intercept, and needs none.
    """
    has_groups = columns.shape[1] > n_covariates + 1
    return _RIDGE * has_groups * (np.arange(columns.shape[1]) >= n_covariates)


def group_equations(design: Floats, groups: Integers) -> tuple[Floats, Floats]:
    """Return the design's sums by group, and the inverse of the groups' equations given it."""
    overlaps, sizes = weighted_sums(design, groups, np.ones(len(groups))), np.bincount(groups)
    gram = np.diag(sizes + _RIDGE * (len(sizes) > 1)) - overlaps @ overlaps.T
    return overlaps, np.linalg.inv(gram)


def _joint_fit(residuals: Floats, design: Floats, groups: Integers) -> tuple[Floats, Floats]:
    """Regress on the groups and a design together, given the residuals of the design.

    Return the groups' means, and the coefficients of the design that the groups' make-up explains.
    """
    overlaps, inverse = group_equations(design, groups)
    means = inverse @ weighted_sums(residuals, groups, np.ones(len(groups)))
    return means, overlaps.T @ means


def _joint_k_means(start: Floats, residuals: Floats, design: Floats, count: int) -> Integers:
    # The means of so many groups span one direction fewer.
    start, residuals = (np.ascontiguousarray(each[:, : count - 1]) for each in (start, residuals))
    some = start[evenly(len(start), SAMPLED_SLICES)]
    seeds = Mergers(some, np.arange(len(some)), np.ones(len(some))).level(count)

    def reassign(groups: Integers) -> Integers:
        means, make_up = _joint_fit(residuals, design, groups)
        return nearest_centre(residuals + design @ make_up, means)

    return lloyd(renumber(nearest_centre(start, cluster_means(some, seeds))), reassign)


def _strata(covariate: Covariate) -> Integers:
    """Return the batches, or for numbers their quartiles."""
    values = covariate.values
    if covariate.levels is None:
        return np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    return values


def _mismatch(points: Floats, strata: Sequence[Integers], floor: float) -> float:
    """Return the mean log of the squared distance from a slice to its nearest in other batches.

    With the logarithm, one group that matches well outweighs two that match by half.
    Every batch counts alike, since a small one may be the only one that holds all the groups.
    """
    some = evenly(len(points), SAMPLED_SLICES)
    squares, means = squared_distances(points, points[some]), []
    for batches in strata:
        to_others = np.where(batches[some, None] == batches, np.inf, squares)
        nearest = np.partition(to_others, FEWEST - 1, axis=1)[:, :FEWEST].mean(axis=1)
        means.append(
            np.average(np.log(nearest + floor), weights=1 / np.bincount(batches)[batches[some]])
        )
    return float(np.mean(means))


@dataclass(frozen=True)
class GroupSearch:
    """Fits of groups and shifts to some slices. `start` has them as they lie before any shift."""

    start: Floats
    residuals: Floats
    design: Floats
    noise: float
    largest_shift: float
    """No group's own shift may have a larger mean square."""

    def _usual_shift(self, designs: Mapping[int, Floats], slopes: Mapping[int, Floats]) -> float:
        """Return the squared shift that a group may have without being two groups.

        Where effects add, some two groups have the same shift. Where they multiply none have, and
        the least difference shows how much of a shift is usual.
        """
        varied = [group for group, centred in designs.items() if np.abs(centred).max() > 1e-9]
        differences = [
            np.sum((designs[a] @ (slopes[a] - slopes[b])) ** 2, axis=1).max()
            for a, b in itertools.permutations(varied, 2)
        ]
        return min(differences, default=0.0) / 2

    def _adjusted(self, start: Floats, count: int) -> tuple[Floats, SharedGroups]:
        """Return the slices less the shifts that all groups share and their own, and the groups.

        An unusually large shift is left in, since it may be the difference of two groups that were
        taken for one.
        """
        design = self.design
        groups = _joint_k_means(start, self.residuals, design, count)
        points = self.residuals + design @ _joint_fit(self.residuals, design, groups)[1]
        designs, slopes = {}, {}
        for group, members in enumerate(members_of(groups)):
            if len(members) >= FEWEST_MEASURED * design.shape[1]:
                designs[group] = design[members] - design[members].mean(axis=0)
                slopes[group] = np.linalg.lstsq(designs[group], points[members], rcond=1e-6)[0]
        means = cluster_means(points, groups)
        gaps = squareform(pdist(means)) + np.diag(np.full(len(means), np.inf))
        # Two groups, one in each batch, lie half a gap from their middle. The shift that all groups
        # share has taken up its part of that.
        reach = (1 - 1 / len(means)) / 2
        limits = (reach * gaps.min(axis=1)) ** 2 + self._usual_shift(designs, slopes)
        shifted = []
        for group, centred in designs.items():
            squares = np.sum((shifts := centred @ slopes[group]) ** 2, axis=1)
            if squares.mean() < self.largest_shift and squares.max() < limits[group]:
                points[groups == group] -= shifts
                shifted.append(group)
        return points, SharedGroups(groups, shifted)

    def _left_over(self, points: Floats, groups: Integers) -> float:
        """Return the largest square that the groups leave, in multiples of the edge of the noise.

        It is infinite unless the groups lie well apart, and tie the batches together.
        """
        means = cluster_means(points, groups)
        overlaps = group_equations(self.design, groups)[0] / np.sqrt(np.bincount(groups))[:, None]
        are_apart = pdist(means).min(initial=math.inf) ** 2 > DEVIATIONS**2 * self.noise
        if not (are_apart and np.linalg.norm(overlaps, 2) ** 2 < _MOST_CONFOUNDED):
            return math.inf
        edge = self.noise * noise_edge(*points.shape)
        return float(np.linalg.norm(points - means[groups], 2) ** 2 / edge)

    def fewest_leaving_noise(self) -> SharedGroups | None:
        """Each group that two batches fail to share is one more, so the fewest are best aligned."""
        n, rank = self.residuals.shape
        if rank >= _COUNTS[-1]:
            return None
        tried = []
        for count in range(2, min(rank + _MOST_SPARE, _COUNTS[-1], (n - 1) // FEWEST) + 1):
            # A slice's place before the regression is the better guide, unless shifts are large.
            for start in self.start, self.residuals:
                points, found = self._adjusted(start, count)
                left_over = self._left_over(points, found.labels)
                tried.append((left_over, found))
                if left_over < _ABOVE_EDGE:
                    # Fewer groups that leave nearly as little are better still.
                    limit = _ABOVE_EDGE * max(left_over, 1)
                    return next(groups for left, groups in tried if left < limit)
        return None

    def best_overlaid(self, strata: Sequence[Integers]) -> SharedGroups | None:
        """Return the groups that lay the batches over each other better than plain regression."""
        least, best = _mismatch(self.residuals, strata, self.noise), None
        for count in (count for count in _COUNTS if FEWEST * count < len(self.start)):
            points, found = self._adjusted(self.start, count)
            doubt = 1 - silhouette(points, found.labels, np.ones(len(points)))
            cost = _mismatch(points, strata, self.noise) + _HANDICAP * doubt * math.log2(count)
            if cost < least:
                least, best = cost, found
        return best


def _without_numbers(points: Floats, covariates: Sequence[Covariate]) -> Floats:
    """Take out the numeric covariates' effects, as a regression beside the batches has them."""
    numbers = [each.values for each in covariates if each.levels is None]
    if not numbers:
        return points
    columns = np.column_stack([(each - each.mean()) / (np.ptp(each) or 1) for each in numbers])
    within = columns.copy()
    for batches in (renumber(each.values) for each in covariates if each.levels is not None):
        within -= cluster_means(within, batches)[batches]
    return points - columns @ np.linalg.lstsq(within, points, rcond=1e-6)[0]


def shared_groups(
    covariates: Sequence[Covariate],
    design_among: Callable[[Integers], Floats],
    search: type[GroupSearch],
    points: Floats,
    noise: float,
    largest_shift: float,
) -> SharedGroups:
    """Return the groups beside which the slices are best regressed on their covariates.

    `design_among` returns the design of all slices, centred and orthonormal among some. `points`
    are the slices' centred coordinates along the directions in which they vary within batches, the
    strongest first, and `noise` is the variance of an entry.
    """
    design = design_among(np.arange(len(points)))
    residuals = points - design @ (design.T @ points)
    one_group = SharedGroups(np.zeros(len(points), np.int64))
    if not points.size or not (scale := residuals[:, 0].std()):
        return one_group
    points, residuals = points / scale, residuals / scale
    # Batches overlap fully once they lie within the noise of each other.
    floor, largest_shift = max(noise / scale**2, 1e-9), largest_shift / scale**2
    size = max(ENSEMBLE_POINTS, FEWEST_MEASURED * design.shape[1])
    some = np.argsort(residuals[:, 0])[evenly(len(points), size)]
    sampled = [each._replace(values=each.values[some]) for each in covariates]
    strata = [s for s in map(_strata, sampled) if len(s) - np.bincount(s).max() >= FEWEST]
    if not strata:
        return one_group
    if len(some) < len(points):  # the sample needs a design and residuals of its own
        design = design_among(some)
        points = points - points[some].mean(axis=0)
        residuals = points - design @ (design[some].T @ points[some])
    start = _without_numbers(points[some], sampled)
    fits = search(start, residuals[some], design[some], floor, largest_shift)
    if not (best := fits.fewest_leaving_noise() or fits.best_overlaid(strata)):
        return one_group
    means, make_up = _joint_fit(fits.residuals, fits.design, best.labels)
    kept, labels = np.unique(
        nearest_centre(residuals + design @ make_up, means), return_inverse=True
    )
    return SharedGroups(labels, np.flatnonzero(np.isin(kept, best.shifted)).tolist())
