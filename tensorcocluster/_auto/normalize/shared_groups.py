"""Groups of slices that several batches share, which tell a batch's shift from its make-up.

A batch's mean differs from the others' for two reasons: the batch is shifted, and it holds other
groups. Plain regression takes out both. Regression within groups takes out only the shift, but
needs the groups. So k-means and the regression are fitted together, for a few counts, starting from
the slices as they are. The fit that best lays the batches over each other is kept.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Floats, Integers, evenly
from ..._core.clustering.centres import (
    cluster_means,
    lloyd,
    nearest_centre,
    squared_distances,
    weighted_sums,
)
from ..._core.clustering.grow import ENSEMBLE_POINTS, Mergers
from ..._core.clustering.sizes import FEWEST, FEWEST_MEASURED, SAMPLED_SLICES
from ..._core.partition import renumber
from ..._input.covariates import Covariate
from .design import orthonormalising

_COUNTS = (2, 3, 4, 6, 8, 12)
# Where no group is shared, groups and shifts cannot be told apart. This ridge on the groups' means,
# in slices, then gives the difference to the shifts.
_RIDGE = 0.1
# Batches overlap fully within this share of the leading variance. It is also the share by which
# they must overlap better for each doubling of the groups.
_SLACK = 0.05


def ridges(columns: Floats, n_covariates: int) -> Floats:
    """Return the ridge of each column: first those of the covariates, then the groups'."""
    return _RIDGE * (np.arange(columns.shape[1]) >= n_covariates)


def normal_inverse(columns: Floats, n_covariates: int) -> Floats:
    """Return the inverse of the normal equations for those columns."""
    gram = columns.T @ columns + np.diag(ridges(columns, n_covariates))
    return np.linalg.pinv(gram, hermitian=True)


def _joint_fit(residuals: Floats, design: Floats, groups: Integers) -> tuple[Floats, Floats]:
    """Regress on the groups and an orthonormal design together, given the residuals of the design.

    Return the groups' means, and the coefficients of the design that the groups' make-up explains.
    """
    ones = np.ones(len(groups))
    overlaps = weighted_sums(design, groups, ones)
    gram = np.diag(np.bincount(groups) + _RIDGE) - overlaps @ overlaps.T
    means = np.linalg.solve(gram, weighted_sums(residuals, groups, ones))
    return means, overlaps.T @ means


def _joint_k_means(start: Floats, residuals: Floats, design: Floats, count: int) -> Integers:
    """Group the slices as they lie in `start`, and then alternate with the regression."""
    # The means of so many groups span one direction fewer.
    start, residuals = (np.ascontiguousarray(each[:, : count - 1]) for each in (start, residuals))
    some = start[evenly(len(start), SAMPLED_SLICES)]
    seeds = Mergers(some, np.arange(len(some)), ones := np.ones(len(some))).level(count)

    def reassign(groups: Integers) -> Integers:
        means, make_up = _joint_fit(residuals, design, groups)
        return nearest_centre(residuals + design @ make_up, means)

    return lloyd(renumber(nearest_centre(start, cluster_means(some, seeds, ones))), reassign)


def _strata(covariate: Covariate) -> Integers:
    """Return the batches, or for numbers their quartiles."""
    values = covariate.values
    if covariate.levels is None:
        return np.searchsorted(np.quantile(values, [0.25, 0.5, 0.75]), values)
    return values


def _mismatch(points: Floats, strata: Sequence[Integers]) -> float:
    """Return the mean squared distance from a slice to its nearest ones in other batches.

    Every batch counts alike, since a small one may be the only one that holds all the groups.
    """
    some = evenly(len(points), SAMPLED_SLICES)
    squares, means = squared_distances(points, points[some]), []
    for batches in strata:
        to_others = np.where(batches[some, None] == batches, np.inf, squares)
        nearest = np.partition(to_others, FEWEST - 1, axis=1)[:, :FEWEST].mean(axis=1)
        means.append(np.average(nearest, weights=1 / np.bincount(batches)[batches[some]]))
    return float(np.mean(means))


def _without_numbers(points: Floats, covariates: Sequence[Covariate]) -> Floats:
    """Take out the numeric covariates' effects, as a regression beside the batches has them."""
    numbers = [each.values for each in covariates if each.levels is None]
    if not numbers:
        return points
    columns = np.column_stack([(each - each.mean()) / (np.ptp(each) or 1) for each in numbers])
    within = columns.copy()
    for batches in (renumber(each.values) for each in covariates if each.levels is not None):
        within -= cluster_means(within, batches, np.ones(len(batches)))[batches]
    return points - columns @ np.linalg.lstsq(within, points, rcond=1e-6)[0]


def shared_groups(points: Floats, design: Floats, covariates: Sequence[Covariate]) -> Integers:
    """Return the group of each slice, which is one group for all if plain regression serves.

    `points` are the slices' centred coordinates, along the directions in which they vary within
    batches, the strongest first. `design` is the orthonormal design of the covariates.
    """
    residuals, one_group = points - design @ (design.T @ points), np.zeros(len(points), np.int64)
    if not points.size or not (scale := residuals[:, 0].std()):
        return one_group
    points, residuals = points / scale, residuals / scale
    size = max(ENSEMBLE_POINTS, FEWEST_MEASURED * design.shape[1])
    some = np.argsort(residuals[:, 0])[evenly(len(points), size)]
    sampled = [each._replace(values=each.values[some]) for each in covariates]
    strata = [s for s in map(_strata, sampled) if len(s) - np.bincount(s).max() >= FEWEST]
    if not strata:
        return one_group
    centred = design - design[some].mean(axis=0)
    design = centred @ orthonormalising(centred[some])
    points = points - points[some].mean(axis=0)
    residuals = points - design @ (design[some].T @ points[some])
    start = _without_numbers(points[some], sampled)
    least, best = math.log(_mismatch(residuals[some], strata) + _SLACK), None
    for count in (count for count in _COUNTS if FEWEST * count < len(some)):
        groups = _joint_k_means(start, residuals[some], design[some], count)
        means, make_up = _joint_fit(residuals[some], design[some], groups)
        mismatch = _mismatch(residuals[some] + design[some] @ make_up, strata)
        if (cost := math.log(mismatch + _SLACK) + _SLACK * math.log2(count)) < least:
            least, best = cost, (means, make_up)
    if best is None:
        return one_group
    return renumber(nearest_centre(residuals + design @ best[1], best[0]))
