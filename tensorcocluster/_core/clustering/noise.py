"""Tests of the residuals about cluster means: are they independent noise, and is it Gaussian?"""

import math

import numpy as np
from scipy.special import chdtri

from ..arrays import Floats, Integers
from ..graph import Graph
from ..low_rank import NOISE_MARGIN, noise_edge
from ..partition import n_groups, renumber
from .centres import weighted_sums
from .sizes import DEVIATIONS, FEWEST_MEASURED, LEVEL, ROUNDS

# A direction stands out if its squared singular value is this many times the largest in any shuffle
# of the residuals.
_ABOVE_SHUFFLES = 1.15
# The number of those shuffles.
_SHUFFLES = 16
# Residuals count as Gaussian up to this excess kurtosis, and half as much skewness, even if that is
# statistically significant. So small a departure does not affect a BIC.
_KURTOSIS_TOLERANCE = 0.15
# The same for unequal variances: the tolerated Bartlett statistic for each degree of freedom.
_VARIANCE_TOLERANCE = 0.02
# A column with less than this share of the mean variance is left out of the test of independence.
_LEAST_VARIANCE = 0.02


def _are_unit_variances(ratios: Floats, counts: Floats) -> bool:
    """Return whether sample variances `ratios`, with `counts` degrees of freedom, can all be 1.

    They must pass Bartlett's test together, and no single one may be too large.
    """
    ratios = ratios[counts > 0.5]
    counts = counts[counts > 0.5].round()
    spread = -(counts / (1 + 1 / (3 * counts))) @ np.log(np.maximum(ratios, 1e-9))
    if spread > max(chdtri(len(counts), LEVEL), _VARIANCE_TOLERANCE * counts.sum()):
        return False
    distinct, places = np.unique(counts, return_inverse=True)
    most = np.maximum(chdtri(distinct, LEVEL / len(counts)) / distinct, NOISE_MARGIN)
    return bool((ratios <= most[places]).all())


def _largest_square(matrix: Floats) -> float:
    matrix = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    return float(np.linalg.eigvalsh(matrix.T @ matrix)[-1])


def _is_spectrum_within(matrix: Floats, limit: float) -> bool:
    matrix = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    vector = matrix[len(matrix) // 2]
    # Most matrices that exceed the limit do so by far, which a few power iterations show cheaply.
    for _ in range(ROUNDS):
        vector = (matrix @ (vector / (np.linalg.norm(vector) or 1.0))) @ matrix
    if np.linalg.norm(vector) > limit:
        return False
    # The exact test: limit × I − MᵀM is positive definite.
    try:
        np.linalg.cholesky(limit * np.eye(matrix.shape[1]) - matrix.T @ matrix)
    except np.linalg.LinAlgError:
        return False
    return True


class Residuals:
    """Tests of what cluster means leave of some slices.

    `rows` has one slice a row, with NaN for a missing entry. If `neighbours` is given, residuals
    that are correlated along its edges do not count as independent.
    """

    def __init__(
        self, rows: Floats, neighbours: Graph | None = None, has_one_unit: bool = False
    ) -> None:
        """With `has_one_unit`, a column that varies more than the others is a sign of structure."""
        self._has_one_unit = has_one_unit
        is_seen = ~np.isnan(rows)
        self._is_complete = bool(is_seen.all())
        self._neighbours = neighbours
        rows, is_seen = (np.compress(is_seen.any(axis=0), each, axis=1) for each in (rows, is_seen))
        self._observed = is_seen.astype(np.float64)
        self._zero_filled = np.where(is_seen, rows, 0.0)
        self._column_counts = self._observed.sum(axis=0)
        self._row_counts = self._observed.sum(axis=1)
        self._energy = np.sum(self._zero_filled**2)

    def _residuals(self, rows: Floats, labels: Integers, weights: Floats) -> tuple[Floats, Floats]:
        """Return the residuals about weighted cluster means, and 1 / the total weight of each mean.

        The second has a row for each cluster. In complete data all its columns would be equal, so
        it has only one.
        """
        observed = self._observed[:, :1] if self._is_complete else self._observed
        totals = weighted_sums(observed, labels, weights)
        shares = np.divide(1, totals, out=np.zeros(totals.shape), where=totals > 0)
        residuals = (weighted_sums(rows, labels, weights) * shares).take(labels, axis=0)
        np.subtract(rows, residuals, out=residuals)
        if not self._is_complete:
            residuals *= observed
        return residuals, shares

    def _resemble_neighbours(self, residuals: Floats, graph: Graph) -> bool:
        """Return whether the residuals of neighbours in `graph` are significantly correlated."""
        both_ways = graph.matrix()
        products, pairs = (np.vdot(a, both_ways @ a) / 2 for a in (residuals, self._observed))
        variance = np.sum(residuals**2) / self._observed.sum()
        return bool(products > DEVIATIONS * variance * pairs**0.5)

    def _whitened(self, labels: Integers) -> tuple[Floats, float]:
        """Return the residuals with equal variance in all rows and columns, and the noise edge.

        After this scaling, the largest squared singular value of independent entries has a known
        edge, whatever their distribution (Landa, Zhang and Kluger, 2022). If the means fit exactly,
        the residuals have no columns. If neighbours' residuals are correlated, the edge is zero, so
        that any test against it fails.
        """
        labels = renumber(labels)
        weights = np.ones(len(labels))
        for iteration in range(ROUNDS):
            residuals, shares = self._residuals(self._zero_filled, labels, weights)
            # Each entry loses as many degrees of freedom as its share in its cluster's mean.
            squares = residuals * residuals
            column_freedom = self._column_counts - (shares > 0).sum(axis=0)
            row_leverages = weights * np.einsum("ij,ij->i", self._observed, shares[labels])
            if not iteration and squares.sum() <= 1e-12 * self._energy:
                return residuals[:, :0], math.inf
            columns = weights @ squares / np.maximum(column_freedom, 1e-9)
            if self._has_one_unit:
                columns[:] = columns.mean()
            # Leave out nearly constant columns. In a column of zeros, what normalising has left
            # follows the rows' totals, and is not noise.
            varies = columns > _LEAST_VARIANCE * np.mean(columns[column_freedom > 0.5])
            columns = varies / np.where(varies, columns, 1)
            row_freedom = (self._row_counts - row_leverages) * (
                varies @ column_freedom / column_freedom.sum()
            )
            graph = None if iteration else self._neighbours
            if graph and self._resemble_neighbours(residuals * columns**0.5, graph):
                return residuals, 0.0
            # Weigh a row by 1 / its variance, which is shrunk towards 1 if the row has few entries.
            weights = (row_freedom + FEWEST_MEASURED) / (squares @ columns + FEWEST_MEASURED)
        residuals *= np.sqrt(weights)[:, None]
        residuals *= np.sqrt(columns)
        energies = weights * (squares @ columns)
        variance = energies.sum() / row_freedom.sum()
        # If the rows still differ in variance, raise the edge as for a longer row.
        unevenness = np.sum(energies**2 / np.maximum(row_freedom + 2, 1)) / (
            variance * energies.sum()
        )
        longest = (self._observed @ varies).max() * max(unevenness, 1)
        return residuals, variance * noise_edge(column_freedom.max(), longest)

    def are_independent(self, labels: Integers) -> bool:
        if not self._zero_filled.size:
            return True
        residuals, edge = self._whitened(labels)
        return not residuals.size or _is_spectrum_within(residuals, NOISE_MARGIN * edge)

    def are_like_shuffles(self, labels: Integers | None = None) -> bool:
        """Return `are_independent`, by a more sensitive test. The default is one cluster.

        In a small matrix the edge of the noise is too lenient. So also compare with matrices whose
        columns are each shuffled, as in parallel analysis (Buja and Eyuboglu, 1992).
        """
        if not self._zero_filled.size:
            return True
        if labels is None:
            labels = np.zeros(len(self._zero_filled), np.int64)
        residuals, edge = self._whitened(labels)
        if min(residuals.shape) < 2:
            return True
        if not _is_spectrum_within(residuals, NOISE_MARGIN * edge):
            return False
        # Sort the rows and columns by their values, so that the shuffles do not depend on their
        # order.
        cubes = residuals * residuals * residuals
        rng = np.random.default_rng(0)
        order = np.ix_(np.argsort(cubes.sum(axis=1)), np.argsort(cubes.sum(axis=0)))
        residuals = residuals[order].T
        is_seen = self._observed[order].T > 0

        def shuffled() -> Floats:
            columns = residuals.copy()
            for column, is_observed in zip(columns, is_seen, strict=True):
                column[is_observed] = rng.permutation(column[is_observed])
            return columns

        # Each cluster's mean takes one row's freedom, so the residuals have their sum of squares in
        # fewer directions than a shuffle does. Allow for that, which matters if the rows are few.
        width, n = residuals.shape
        free = max(n - n_groups(renumber(labels)), 1)
        crowding = n * noise_edge(free, width) / (free * noise_edge(n, width))
        threshold = _largest_square(residuals) / (_ABOVE_SHUFFLES * crowding)
        return any(not _is_spectrum_within(shuffled(), threshold) for _ in range(_SHUFFLES))

    def are_gaussian(self, labels: Integers) -> bool:
        """Return whether the residuals look like one normal distribution, with any gaps at random.

        It tests their skewness, their kurtosis, and that all rows and columns have one variance.
        """
        labels = renumber(labels)
        residuals, shares = self._residuals(self._zero_filled, labels, np.ones(len(labels)))
        freedom = self._observed * (1 - shares)[labels]
        is_free = freedom > 0.1
        if np.sum(residuals**2) <= 1e-12 * np.sum(self._zero_filled**2) or not is_free.any():
            return False
        z = residuals / np.sqrt(np.maximum(freedom, 0.1))
        z /= math.sqrt(np.sum(z * z) / (count := is_free.sum()))
        squares = z * z
        if abs(np.sum(squares * z) / count) > max(
            _KURTOSIS_TOLERANCE / 2, 5 * math.sqrt(6 / count)
        ):
            return False
        if abs(np.sum(squares * squares) / count - 3) > max(
            _KURTOSIS_TOLERANCE, 5 * math.sqrt(24 / count)
        ):
            return False
        for axis in (0, 1):
            counts = is_free.sum(axis=axis)
            ratios = squares.sum(axis=axis) / np.maximum(counts, 1)
            if not _are_unit_variances(ratios, counts if axis else freedom.sum(axis=0)):
                return False
        one_cluster = np.zeros(len(labels), np.int64)
        return self._is_complete or Residuals(self._observed).are_independent(one_cluster)
