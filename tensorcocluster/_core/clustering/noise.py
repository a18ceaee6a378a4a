"""What cluster means leave of the data: is it independent noise, and is it plain Gaussian noise?"""

import math

import numpy as np
from scipy.special import chdtri

from ..arrays import Floats, Integers
from ..graph import Graph
from ..low_rank import NOISE_MARGIN, noise_edge
from ..partition import renumber
from .centres import weighted_sums
from .sizes import DEVIATIONS, FEWEST_MEASURED, LEVEL, ROUNDS

# A direction stands out if it is this many times as strong as the strongest in so many shuffles.
_ABOVE_SHUFFLES, _SHUFFLES = 1.15, 16
# Smaller departures from Gaussian noise do not sway a BIC, however significant.
_KURTOSIS, _VARIANCE_SPREAD = 0.15, 0.02
# A column with less of the mean variance is left out.
_QUIET = 0.02


def _are_alike(ratios: Floats, counts: Floats) -> bool:
    """Say whether variances with these degrees of freedom are all 1, together and at most."""
    ratios, counts = ratios[counts > 0.5], counts[counts > 0.5].round()
    spread = -(counts / (1 + 1 / (3 * counts))) @ np.log(np.maximum(ratios, 1e-9))
    if spread > max(chdtri(len(counts), LEVEL), _VARIANCE_SPREAD * counts.sum()):
        return False
    distinct, places = np.unique(counts, return_inverse=True)
    most = np.maximum(chdtri(distinct, LEVEL / len(counts)) / distinct, NOISE_MARGIN)
    return bool((ratios <= most[places]).all())


def _largest_square(matrix: Floats) -> float:
    matrix = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    return float(np.linalg.eigvalsh(matrix.T @ matrix)[-1])


def _is_within(matrix: Floats, limit: float) -> bool:
    """Say whether no squared singular value exceeds a limit."""
    matrix = matrix if matrix.shape[0] > matrix.shape[1] else matrix.T
    vector = matrix[len(matrix) // 2]
    for _ in range(ROUNDS):  # most that exceed it do so by far
        vector = (matrix @ (vector / (np.linalg.norm(vector) or 1.0))) @ matrix
    if np.linalg.norm(vector) > limit:
        return False
    try:
        np.linalg.cholesky(limit * np.eye(matrix.shape[1]) - matrix.T @ matrix)
    except np.linalg.LinAlgError:
        return False
    return True


class Residuals:
    """Tests on some slices of a mode, one a row, with NaN for a missing entry."""

    def __init__(self, rows: Floats, neighbours: Graph | None = None) -> None:
        is_seen = ~np.isnan(rows)
        self._is_complete, self._neighbours = bool(is_seen.all()), neighbours
        rows, is_seen = (np.compress(is_seen.any(axis=0), each, axis=1) for each in (rows, is_seen))
        self._observed, self._plain = is_seen.astype(np.float64), np.where(is_seen, rows, 0.0)
        self._counts = self._observed.sum(axis=0), self._observed.sum(axis=1)
        self._energy = np.sum(self._plain**2)

    def _residuals(self, rows: Floats, labels: Integers, weights: Floats) -> tuple[Floats, Floats]:
        """Return what weighted cluster means leave, and one over the weight behind each mean.

        In complete data that is the same along a row, and has one column.
        """
        observed = self._observed[:, :1] if self._is_complete else self._observed
        totals = weighted_sums(observed, labels, weights)
        shares = np.divide(1, totals, out=np.zeros(totals.shape), where=totals > 0)
        residuals = (weighted_sums(rows, labels, weights) * shares).take(labels, axis=0)
        np.subtract(rows, residuals, out=residuals)
        if not self._is_complete:
            residuals *= observed
        return residuals, shares

    def _linger(self, residuals: Floats, graph: Graph) -> bool:
        """Say whether each slice is like its neighbours."""
        both_ways = graph.matrix()
        products, pairs = (np.vdot(a, both_ways @ a) / 2 for a in (residuals, self._observed))
        variance = np.sum(residuals**2) / self._observed.sum()
        return bool(products > DEVIATIONS * variance * pairs**0.5)

    def _whitened(self, labels: Integers) -> tuple[Floats, float]:
        """Return the residuals with equal variance in all rows and columns, and their noise's edge.

        The largest singular value of independent entries then has a known edge, whatever their
        distribution (Landa, Zhang and Kluger, 2022). There are none if the means leave nothing,
        and their edge is zero if each slice is like its neighbours.
        """
        labels, weights = renumber(labels), np.ones(len(labels))
        for done in range(ROUNDS):
            residuals, shares = self._residuals(self._plain, labels, weights)
            # Degrees of freedom: an entry loses its own share of its mean.
            squares, by_column = residuals * residuals, self._counts[0] - (shares > 0).sum(axis=0)
            lost = weights * np.einsum("ij,ij->i", self._observed, shares[labels])
            if not done and squares.sum() <= 1e-12 * self._energy:
                return residuals[:, :0], math.inf
            columns = weights @ squares / np.maximum(by_column, 1e-9)
            # What little is left of a column of zeros follows the rows' totals, and is no noise.
            varies = columns > _QUIET * np.mean(columns[by_column > 0.5])
            columns = varies / np.where(varies, columns, 1)
            by_row = (self._counts[1] - lost) * (varies @ by_column / by_column.sum())
            graph = None if done else self._neighbours
            if graph and self._linger(residuals * columns**0.5, graph):
                return residuals, 0.0
            # A row's own variance is believed as far as it has enough entries.
            weights = (by_row + FEWEST_MEASURED) / (squares @ columns + FEWEST_MEASURED)
        residuals *= np.sqrt(weights)[:, None]
        residuals *= np.sqrt(columns)
        energies = weights * (squares @ columns)
        variance = energies.sum() / by_row.sum()
        # Rows that still differ in variance count as fewer rows.
        unevenness = np.sum(energies**2 / np.maximum(by_row + 2, 1)) / (variance * energies.sum())
        longest = (self._observed @ varies).max() * max(unevenness, 1)
        return residuals, variance * noise_edge(by_column.max(), longest)

    def are_independent(self, labels: Integers) -> bool:
        """Say whether no direction stands out from what the clusters' means leave."""
        if not self._plain.size:
            return True
        residuals, edge = self._whitened(labels)
        return not residuals.size or _is_within(residuals, NOISE_MARGIN * edge)

    def show_nothing(self) -> bool:
        """Say whether no direction stands out from one cluster, by a sharper test.

        The edge leaves too much room in a small matrix. Shuffling each column shows what chance
        does there, as in parallel analysis (Buja and Eyuboglu, 1992).
        """
        if not self._plain.size:
            return True
        residuals, edge = self._whitened(np.zeros(len(self._plain), np.int64))
        if min(residuals.shape) < 2:
            return True
        if not _is_within(residuals, NOISE_MARGIN * edge):
            return False
        # In an order of their own, the entries are shuffled alike however they came.
        cubes, rng = residuals * residuals * residuals, np.random.default_rng(0)
        order = np.ix_(np.argsort(cubes.sum(axis=1)), np.argsort(cubes.sum(axis=0)))
        residuals, is_seen = residuals[order].T, self._observed[order].T > 0

        def shuffled() -> Floats:
            columns = residuals.copy()
            for column, is_own in zip(columns, is_seen, strict=True):
                column[is_own] = rng.permutation(column[is_own])
            return columns

        bar = _largest_square(residuals) / _ABOVE_SHUFFLES
        return any(not _is_within(shuffled(), bar) for _ in range(_SHUFFLES))

    def are_gaussian(self, labels: Integers) -> bool:
        """Say whether they look like one normal distribution, with any gaps scattered at random."""
        labels = renumber(labels)
        residuals, shares = self._residuals(self._plain, labels, np.ones(len(labels)))
        freedom = self._observed * (1 - shares)[labels]
        is_free = freedom > 0.1
        if np.sum(residuals**2) <= 1e-12 * np.sum(self._plain**2) or not is_free.any():
            return False
        z = residuals / np.sqrt(np.maximum(freedom, 0.1))
        z /= math.sqrt(np.sum(z * z) / (count := is_free.sum()))
        squares = z * z
        if abs(np.sum(squares * z) / count) > max(_KURTOSIS / 2, 5 * math.sqrt(6 / count)):
            return False
        if abs(np.sum(squares * squares) / count - 3) > max(_KURTOSIS, 5 * math.sqrt(24 / count)):
            return False
        for axis in (0, 1):
            counts = is_free.sum(axis=axis)
            ratios = squares.sum(axis=axis) / np.maximum(counts, 1)
            if not _are_alike(ratios, counts if axis else freedom.sum(axis=0)):
                return False
        everything = np.zeros(len(labels), np.int64)
        return self._is_complete or Residuals(self._observed).are_independent(everything)
