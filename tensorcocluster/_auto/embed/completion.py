"""Fill the missing entries from a low-rank fit to the observed ones.

The fit is probabilistic PCA of one mode's unfolding, by alternating least squares. Its rank grows
only while the residual has directions above the noise. A fit with too high a rank would use the
extra directions to reproduce the values that the gaps were first filled with, and the pattern of
the gaps would then look like signal.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, evenly
from ..._core.compiled import kernel
from ..._core.low_rank import noise_edge, principal, subspace_iteration
from ..._core.tensors import SlabTensor, UnfoldableTensor

# The highest rank of the fit.
_MOST_RANK = 20
# Where the gaps have a pattern, the rank grows by this factor at a time, or by 1 if that is more.
_RANK_GROWTH = 1.5
# The most rounds of alternating least squares at one rank.
_ROUNDS = 30
# The rounds stop when the noise variance changes by less than this share.
_TOLERANCE = 0.003
# The steps of subspace iteration that find the residual's leading directions.
_POWER_STEPS = 3
# A very long mode is fitted on a sample of at least this many of its slices.
_FEWEST_SAMPLED = 4096
# The sample also has at least this many slices for each entry of a slice.
_SAMPLED_PER_COLUMN = 32
# If that makes more entries than this, no sample is copied out and all slices are fitted.
_MOST_SAMPLED_ENTRIES = 2**22


@kernel
def _solve_each(packed: Floats, targets: Floats, ridge: float, L: Floats, out: Floats) -> None:
    """Solve each row's system by Cholesky's method, and write the solutions to `out`.

    `L` is scratch space for the factor, whose diagonal is stored inverted. Calling LAPACK would
    cost more than solving such a small system.
    """
    rank = len(L)
    for row in range(len(out)):
        upper = packed[row]
        x = out[row]
        place = 0
        for j in range(rank):
            for i in range(j, rank):
                rest = upper[place]
                place = place + 1
                for k in range(j):
                    rest -= L[i, k] * L[j, k]
                L[i, j] = rest * L[j, j] if i > j else 1 / math.sqrt(max(rest, 0.0) + ridge)
            rest = targets[row, j]
            for k in range(j):
                rest -= L[j, k] * x[k]
            x[j] = rest * L[j, j]
        for j in range(rank - 1, -1, -1):
            rest = x[j]
            for k in range(j + 1, rank):
                rest -= L[k, j] * x[k]
            x[j] = rest * L[j, j]


def ridge_solutions(packed: Floats, targets: Floats, ridge: float) -> Floats:
    """Return, for each row, the x with (G + ridge × I) x = b.

    A row of `targets` is b. The same row of `packed` is the upper triangle of the symmetric G, in
    the order of `pair_products`.
    """
    solutions = np.empty(targets.shape)
    rank = targets.shape[1]
    _solve_each(packed, np.ascontiguousarray(targets), ridge, np.empty((rank, rank)), solutions)
    return solutions


def pair_products(factors: Floats) -> Floats:
    """Return the upper triangle of f fᵀ for each row f of `factors`, flattened to a row.

    A sum of these rows is the packed Gram matrix of a regression on the rows that were summed.
    """
    return np.hstack([factors[:, j:] * factors[:, j, None] for j in range(factors.shape[1])])


def _with_ones(scores: Floats) -> Floats:
    return np.column_stack([np.ones(len(scores)), scores])


def _whitened(scores: Floats) -> Floats:
    """Return a basis of the centred scores whose columns are uncorrelated, with variance 1."""
    centred = scores - scores.mean(axis=0)
    return principal(centred)[0] * len(scores) ** 0.5 if scores.size else scores


def _directions_above_noise(
    residual: UnfoldableTensor, mode: int, most: int, fitted: int = 0
) -> Floats:
    """Return up to `most` leading left singular vectors that are too strong to be noise.

    `fitted` is the number of directions that have already been taken out of the residual.
    """
    squares = residual.squared()
    by_row = np.maximum(squares.sums()[mode], 0)
    by_column = np.maximum(squares.combined(mode, np.ones((len(by_row), 1))), 0)
    # Start from the rows with the largest sums of squares, so that their order does not matter.
    vectors: Floats = np.zeros((len(by_row), min(most + 4, len(by_row), len(by_column))))
    vectors[np.argsort(-by_row)[: vectors.shape[1]], np.arange(vectors.shape[1])] = 1
    images = subspace_iteration(partial(residual.gram_times, mode), vectors, _POWER_STEPS)[0]
    vectors, squared_values = principal(images)
    # The fitted directions took their share of the noise with them, so scale the sums back up.
    n, p = len(by_row), len(by_column)
    edge = noise_edge(
        by_row.max() / (1 - fitted / n), by_column.max() / (1 - fitted / p), allowance=0.0
    )
    return vectors[:, : min(most, int(np.sum(squared_values > max(edge, 1e-100))))]


class _Regression:
    """The two regressions of a round of alternating least squares, on one mode's unfolding.

    The model is unfolding − column `means` ≈ [1, scores] loadingsᵀ on the observed entries, so the
    first column of the loadings is an intercept. The ridge penalties are the priors of
    probabilistic PCA.
    """

    def __init__(self, tensor: UnfoldableTensor, mode: int, means: Floats | None = None) -> None:
        self.mode = mode
        self.observed = tensor.observed()
        ones = np.ones((tensor.shape[mode], 1))
        self.means = tensor.mean_slice(mode, ones[:, 0]) if means is None else means
        self.values = tensor.residual(mode, ones, self.means)

    def loadings(self, scores: Floats, ridge: float) -> Floats:
        factors = _with_ones(scores)
        packed = self.observed.combined(self.mode, pair_products(factors))
        return ridge_solutions(packed, self.values.combined(self.mode, factors), ridge)

    def scores(self, loadings: Floats, noise: float) -> tuple[Floats, float]:
        """Return the scores, and the sum of squares that the model explains with them.

        Each row's observed entries are regressed on the loadings, with the noise variance as the
        ridge.
        """
        packed = self.observed.times(self.mode, pair_products(loadings))
        width = loadings.shape[1]
        targets = self.values.times(self.mode, loadings)
        less_intercept = targets[:, 1:] - packed[:, 1:width]
        scores = ridge_solutions(packed[:, width:], less_intercept, noise)
        explained = np.sum(2 * targets[:, 0] - packed[:, 0]) + np.vdot(scores, less_intercept)
        return scores, float(explained + noise * np.vdot(scores, scores))


class Completion(NamedTuple):
    tensor: UnfoldableTensor
    rank: int
    is_scattered: bool
    """Whether the gaps show no pattern, so that this fill is as good as another mode's."""


class _Fit(NamedTuple):
    scores: Floats
    loadings: Floats
    means: Floats
    noise: float
    total_variance: float
    is_scattered: bool


def _low_rank_fit(tensor: UnfoldableTensor, mode: int) -> _Fit:
    """Return a fit to a mode's unfolding, adding directions while any is above the noise."""
    data = _Regression(tensor, mode)
    n = tensor.shape[mode]
    p = tensor.size // tensor.shape[mode]
    energy = float(data.values.sums(2)[0].sum())
    n_observed = float(data.observed.sums()[0].sum())
    is_scattered = not _directions_above_noise(data.observed.centred(), mode, most=1).size
    scores: Floats = np.empty((n, 0))
    loadings: Floats = np.zeros((p, 1))
    highest_rank = min(_MOST_RANK, n - 1, p - 1)
    noise = total_variance = max(energy / n_observed, 1e-300)
    while (rank := scores.shape[1]) < highest_rank and noise > 1e-8 * total_variance:
        # Where the gaps have a pattern, a strong direction causes spurious weaker ones in the
        # residual until it is fitted. So add only a few directions at a time.
        wanted = (
            highest_rank
            if is_scattered
            else min(max(int(rank * _RANK_GROWTH), rank + 1), highest_rank)
        )
        fit = _with_ones(scores), np.c_[loadings[:, :1] + data.means, loadings[:, 1:]]
        residual = tensor.residual(mode, *fit) if rank else data.values
        if not (
            new_directions := _directions_above_noise(
                residual, mode, most=wanted - rank, fitted=rank
            )
        ).size:
            break
        scores = np.hstack([_whitened(scores), new_directions])
        freedom = max(n_observed - scores.shape[1] * (n + p) - p, n_observed / 10)
        for _ in range(_ROUNDS):
            loadings = data.loadings(_whitened(scores), noise / total_variance)
            scores, explained = data.scores(loadings, noise)
            previous = noise
            noise = max((energy - explained) / freedom, 1e-9 * total_variance)
            if abs(previous - noise) <= _TOLERANCE * noise:
                break
        if scores.shape[1] <= rank:
            break
    return _Fit(scores, loadings, data.means, noise, total_variance, is_scattered)


def completed(tensor: UnfoldableTensor, mode: int, ranking: Integers) -> Completion:
    """Return the tensor with its gaps filled from a low-rank fit to a mode's unfolding.

    `ranking` lists the slices of the longest mode in an order that depends only on the data. If
    that mode is very long, the model is fitted to an even sample of the ranking, and one more
    regression extends it to all slices.
    """
    longest = tensor.longest
    indices = [np.arange(n) for n in tensor.shape]
    width = tensor.size // tensor.shape[longest]
    n_sampled = max(_FEWEST_SAMPLED, _SAMPLED_PER_COLUMN * width)
    if 2 * n_sampled > len(ranking) or n_sampled * width > _MOST_SAMPLED_ENTRIES:
        fit = _low_rank_fit(tensor, mode)
    else:
        indices[longest] = np.sort(ranking[evenly(len(ranking), n_sampled)])
        fit = _low_rank_fit(SlabTensor.of(tensor.part(indices), longest, is_complete=False), mode)
        data = _Regression(tensor, mode, fit.means if mode == longest else None)
        if mode == longest:
            fit = fit._replace(scores=data.scores(fit.loadings, fit.noise)[0])
        else:
            scores = _whitened(fit.scores)
            loadings = data.loadings(scores, fit.noise / fit.total_variance)
            fit = fit._replace(scores=scores, loadings=loadings, means=data.means)
    loadings = np.c_[fit.loadings[:, :1] + fit.means, fit.loadings[:, 1:]]
    filled = tensor.filled(mode, _with_ones(fit.scores), loadings)
    return Completion(filled, fit.scores.shape[1], fit.is_scattered)
