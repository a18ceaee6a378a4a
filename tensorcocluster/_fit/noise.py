"""What cluster means leave of the data: is it independent noise, and is it plain Gaussian noise?"""

import math

import numpy as np
from scipy.special import chdtri

from .._arrays import Floats, Integers, cluster_sums
from .._problem.partition import renumber

_ROUNDS = 4
# A slice's own variance is believed as far as it has more entries than this.
_PRIOR_ENTRIES = 10
_MARGIN, _SERIAL_DEVIATIONS = 1.2, 4.0
# Smaller departures from Gaussian noise do not sway a BIC, however significant.
_SKEWNESS, _KURTOSIS, _VARIANCE_RATIO, _VARIANCE_SPREAD = 0.08, 0.15, 1.15, 0.02
_LEVEL = 1e-4


def _tamed(rows: Floats) -> Floats:
    """Shorten heavy tails by one rising function, which keeps independent entries independent."""
    median = np.nanmedian if np.isnan(rows).any() else np.median
    centred = rows - median(rows, axis=0)
    sizes = np.abs(centred[centred > -np.inf])
    scale = np.quantile(sizes, 0.9) * 2
    return np.arcsinh(centred / scale) if scale > 1e-9 * sizes.max() else centred


def _are_alike(ratios: Floats, counts: Floats) -> bool:
    """Say whether variances with these degrees of freedom are all 1, together and at most."""
    ratios, counts = ratios[counts > 0.5], counts[counts > 0.5].round()
    spread = -(counts / (1 + 1 / (3 * counts))) @ np.log(np.maximum(ratios, 1e-9))
    if spread > max(chdtri(len(counts), _LEVEL), _VARIANCE_SPREAD * counts.sum()):
        return False
    distinct, places = np.unique(counts, return_inverse=True)
    most = np.maximum(chdtri(distinct, _LEVEL / len(counts)) / distinct, _VARIANCE_RATIO)
    return bool((ratios <= most[places]).all())


class Residuals:
    """Tests on some slices of a mode, one a row, with NaN for a missing entry."""

    def __init__(self, rows: Floats, is_ordered: bool = False) -> None:
        rows = rows[:, ~np.isnan(rows).all(axis=0)]
        self._observed, self._is_ordered = (~np.isnan(rows)).astype(np.float64), is_ordered
        self._plain = np.nan_to_num(rows)
        self._tamed = np.nan_to_num(_tamed(rows)) if rows.size else rows

    def _residuals(self, rows: Floats, labels: Integers, weights: Floats) -> tuple[Floats, Floats]:
        """Return what weighted cluster means leave, and each entry's degree of freedom."""
        totals = np.maximum(cluster_sums(self._observed, labels, 0, weights), 1e-300)
        means = cluster_sums(rows, labels, 0, weights) / totals
        freedom = self._observed - self._observed * weights[:, None] / totals[labels]
        return (rows - means[labels]) * self._observed, freedom

    def _linger(self, residuals: Floats) -> bool:
        """Say whether each slice is like the one before it."""
        pairs, variance = np.sum(self._observed[1:] * self._observed[:-1]), np.sum(residuals**2)
        variance /= self._observed.sum()
        return np.sum(residuals[1:] * residuals[:-1]) > _SERIAL_DEVIATIONS * variance * pairs**0.5

    def are_independent(self, labels: Integers) -> bool:
        """Say whether no direction stands out, once all rows and columns have equal variance.

        The largest singular value of independent entries then has a known edge, whatever their
        distribution (Landa, Zhang and Kluger, 2022).
        """
        labels, weights = renumber(labels), np.ones(len(labels))
        for done in range(_ROUNDS):
            residuals, freedom = self._residuals(self._tamed, labels, weights)
            squares, by_column = residuals**2, freedom.sum(axis=0)
            if squares.sum() <= 1e-12 * np.sum(self._tamed**2):
                return True
            columns = weights @ squares / np.maximum(by_column, 1e-9)
            columns = 1 / np.maximum(columns, 1e-9 * columns.max())
            if self._is_ordered and not done and self._linger(residuals * np.sqrt(columns)):
                return False
            weights = (freedom.sum(axis=1) + _PRIOR_ENTRIES) / (squares @ columns + _PRIOR_ENTRIES)
        residuals *= np.sqrt(weights)[:, None] * np.sqrt(columns)
        energies, by_row = (residuals**2).sum(axis=1), freedom.sum(axis=1)
        variance = energies.sum() / by_row.sum()
        # Rows that still differ in variance count as fewer rows.
        unevenness = np.sum(energies**2 / np.maximum(by_row + 2, 1)) / (variance * energies.sum())
        longest = self._observed.sum(axis=1).max() * max(unevenness, 1)
        edge = variance * (math.sqrt(by_column.max()) + math.sqrt(longest) + 1) ** 2
        narrow = residuals if residuals.shape[0] > residuals.shape[1] else residuals.T
        return bool(np.linalg.eigvalsh(narrow.T @ narrow)[-1] <= _MARGIN * edge)

    def are_gaussian(self, labels: Integers) -> bool:
        """Say whether they look like one normal distribution, with any gaps scattered at random."""
        residuals, freedom = self._residuals(self._plain, renumber(labels), np.ones(len(labels)))
        is_free = freedom > 0.1
        if np.sum(residuals**2) <= 1e-12 * np.sum(self._plain**2) or not is_free.any():
            return False
        z = residuals / np.sqrt(np.maximum(freedom, 0.1))
        z /= math.sqrt(np.sum(z * z) / (count := is_free.sum()))
        squares = z * z
        if abs(np.sum(squares * z) / count) > max(_SKEWNESS, 5 * math.sqrt(6 / count)):
            return False
        if abs(np.sum(squares * squares) / count - 3) > max(_KURTOSIS, 5 * math.sqrt(24 / count)):
            return False
        for axis in (0, 1):
            counts = is_free.sum(axis=axis)
            ratios = squares.sum(axis=axis) / np.maximum(counts, 1)
            if not _are_alike(ratios, counts if axis else freedom.sum(axis=0)):
                return False
        everything = np.zeros(len(labels), np.int64)
        return bool(self._observed.all()) or Residuals(self._observed).are_independent(everything)
