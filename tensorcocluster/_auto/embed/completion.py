"""A low-rank fit to the observed entries alone, to stand in for the missing ones.

A fit with a spare direction uses it to reproduce whatever the gaps were first filled with, and so
turns their pattern into signal. So directions are added only while the residual needs them.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Integers, evenly
from ..._core.compiled import kernel
from ..._core.low_rank import noise_edge, principal, subspace_iteration
from ..._core.tensors import SlabTensor, UnfoldableTensor

_MOST_RANK, _GROWTH = 20, 1.5
_ROUNDS, _SETTLED = 30, 0.003
_POWER_STEPS = 3
# The directions of a far longer mode are learnt on this many of its slices.
_SAMPLED, _SAMPLED_A_COLUMN, _MOST_SAMPLED_ENTRIES = 4096, 32, 2**22


@kernel
def _solve_each(packed: Floats, targets: Floats, ridge: float, L: Floats, out: Floats) -> None:
    """Solve by Cholesky's method. LAPACK's call costs more than such a small system does."""
    rank = len(L)
    for row in range(len(out)):
        upper, x, place = packed[row], out[row], 0
        for j in range(rank):
            for i in range(j, rank):
                rest, place = upper[place], place + 1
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
    """Solve one system a row. `packed` has the upper triangles, from `pair_products`."""
    solutions, rank = np.empty(targets.shape), targets.shape[1]
    _solve_each(packed, np.ascontiguousarray(targets), ridge, np.empty((rank, rank)), solutions)
    return solutions


def pair_products(factors: Floats) -> Floats:
    return np.hstack([factors[:, j:] * factors[:, j, None] for j in range(factors.shape[1])])


def _with_ones(scores: Floats) -> Floats:
    return np.column_stack([np.ones(len(scores)), scores])


def _whitened(scores: Floats) -> Floats:
    centred = scores - scores.mean(axis=0)
    return principal(centred)[0] * len(scores) ** 0.5 if scores.size else scores


def _standing_out(residual: UnfoldableTensor, mode: int, most: int, fitted: int = 0) -> Floats:
    """Return up to `most` leading left singular vectors that independent noise would not give."""
    squares = residual.squared()
    by_row = np.maximum(squares.sums()[mode], 0)
    by_column = np.maximum(squares.combined(mode, np.ones((len(by_row), 1))), 0)
    # Starting from the rows of most energy keeps this blind to their order.
    vectors: Floats = np.zeros((len(by_row), min(most + 4, len(by_row), len(by_column))))
    vectors[np.argsort(-by_row)[: vectors.shape[1]], np.arange(vectors.shape[1])] = 1
    images = subspace_iteration(partial(residual.gram_times, mode), vectors, _POWER_STEPS)[0]
    vectors, squared_values = principal(images)
    # Noise is gone from the `fitted` directions, so in the others it is larger than it looks.
    n, p = len(by_row), len(by_column)
    edge = noise_edge(
        by_row.max() / (1 - fitted / n), by_column.max() / (1 - fitted / p), allowance=0.0
    )
    return vectors[:, : min(most, int(np.sum(squared_values > max(edge, 1e-100))))]


class _Regression:
    """One mode's unfolding, less the column `means`, and the two halves of a round on it.

    Both have the priors of probabilistic PCA. The loadings start with an offset.
    """

    def __init__(self, tensor: UnfoldableTensor, mode: int, means: Floats | None = None) -> None:
        self.mode, self.observed, ones = mode, tensor.observed(), np.ones((tensor.shape[mode], 1))
        self.means = tensor.mean_slice(mode, ones[:, 0]) if means is None else means
        self.values = tensor.residual(mode, ones, self.means)

    def loadings(self, scores: Floats, ridge: float) -> Floats:
        factors = _with_ones(scores)
        packed = self.observed.combined(self.mode, pair_products(factors))
        return ridge_solutions(packed, self.values.combined(self.mode, factors), ridge)

    def scores(self, loadings: Floats, noise: float) -> tuple[Floats, float]:
        """Also return the sum of squares that they explain."""
        packed, width = self.observed.times(self.mode, pair_products(loadings)), loadings.shape[1]
        targets = self.values.times(self.mode, loadings)
        rest = targets[:, 1:] - packed[:, 1:width]
        scores = ridge_solutions(packed[:, width:], rest, noise)
        explained = np.sum(2 * targets[:, 0] - packed[:, 0]) + np.vdot(scores, rest)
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
    strength: float
    is_scattered: bool


def _fitted(tensor: UnfoldableTensor, mode: int) -> _Fit:
    """Alternating least squares, with more directions for as long as some stand out."""
    data, n, p = _Regression(tensor, mode), tensor.shape[mode], tensor.size // tensor.shape[mode]
    energy, count = float(data.values.sums(2)[0].sum()), float(data.observed.sums()[0].sum())
    is_scattered = not _standing_out(data.observed.centred(), mode, 1).size
    scores: Floats = np.empty((n, 0))
    loadings: Floats = np.zeros((p, 1))
    most = min(_MOST_RANK, n - 1, p - 1)
    noise = strength = max(energy / count, 1e-300)
    while (rank := scores.shape[1]) < most and noise > 1e-8 * strength:
        # A pattern of gaps casts a shadow of each strong direction, until that one is fitted.
        wanted = most if is_scattered else min(max(int(rank * _GROWTH), rank + 1), most)
        fit = _with_ones(scores), np.c_[loadings[:, :1] + data.means, loadings[:, 1:]]
        residual = tensor.residual(mode, *fit) if rank else data.values
        if not (more := _standing_out(residual, mode, wanted - rank, rank)).size:
            break
        scores = np.hstack([_whitened(scores), more])
        freedom = max(count - scores.shape[1] * (n + p) - p, count / 10)
        for _ in range(_ROUNDS):
            loadings = data.loadings(_whitened(scores), noise / strength)
            scores, explained = data.scores(loadings, noise)
            previous, noise = noise, max((energy - explained) / freedom, 1e-9 * strength)
            if abs(previous - noise) <= _SETTLED * noise:
                break
        if scores.shape[1] <= rank:
            break
    return _Fit(scores, loadings, data.means, noise, strength, is_scattered)


def completed(tensor: UnfoldableTensor, mode: int, ranking: Integers) -> Completion:
    """Fill the gaps from a fit to a mode's unfolding. `ranking` orders the longest mode."""
    longest, indices = tensor.longest, [np.arange(n) for n in tensor.shape]
    width = tensor.size // tensor.shape[longest]
    count = max(_SAMPLED, _SAMPLED_A_COLUMN * width)
    if 2 * count > len(ranking) or count * width > _MOST_SAMPLED_ENTRIES:
        fit = _fitted(tensor, mode)
    else:
        indices[longest] = np.sort(ranking[evenly(len(ranking), count)])
        fit = _fitted(SlabTensor.of(tensor.part(indices), longest, is_complete=False), mode)
        data = _Regression(tensor, mode, fit.means if mode == longest else None)
        if mode == longest:
            fit = fit._replace(scores=data.scores(fit.loadings, fit.noise)[0])
        else:
            scores = _whitened(fit.scores)
            loadings = data.loadings(scores, fit.noise / fit.strength)
            fit = fit._replace(scores=scores, loadings=loadings, means=data.means)
    loadings = np.c_[fit.loadings[:, :1] + fit.means, fit.loadings[:, 1:]]
    filled = tensor.filled(mode, _with_ones(fit.scores), loadings)
    return Completion(filled, fit.scores.shape[1], fit.is_scattered)
